//! Who may scrape the metrics.

use super::certificates;
use crate::harness::free_port;
use crate::script::Script;

#[test]
#[ignore = "needs openssl and curl; tests/run runs it"]
fn the_metrics_can_require_the_password_and_https() {
    let folder = certificates::folder();
    folder.write("secret", "open:sesame\n");
    folder.run("semel format image --size 64MiB --device file");
    let address = format!("127.0.0.1:{}", free_port());
    let metrics = format!("--metrics {address} --metrics-auth --metrics-tls");
    let server =
        folder.serve(&format!("{metrics} --password-file secret --tls-cert server.crt --tls-key server.key"));
    let scrape = |scheme: &str, flags: &str| {
        folder.run(&format!("curl -si --noproxy * --cacert ca.crt {flags} {scheme}://{address}/metrics"))
    };
    for login in ["--user anyone:open:sesame", "--oauth2-bearer open:sesame"] {
        assert!(scrape("https", login).contains("semel_live_bytes"), "{login}");
    }
    for login in ["", "--user anyone:open", "--user open:sesame", "--oauth2-bearer sesame"] {
        let page = scrape("https", login);
        assert!(page.starts_with("HTTP/1.1 401") && !page.contains("semel_"), "{login}: {page}");
    }
    assert!(scrape("http", "--user anyone:open:sesame").ends_with("speaks only HTTPS\n"));

    let mut client = certificates::connect(&folder, &server);
    client.expect("PING -> -NOAUTH; AUTH open:sesame -> OK");
    client.call(&["CONFIG", "SET", "requirepass", ""]).unwrap().accepted().unwrap();
    assert!(scrape("https", "").starts_with("HTTP/1.1 401"));
}
