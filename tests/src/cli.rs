//! The commands, and what they say to bad input.

use std::io::{Read, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Stdio;

use crate::harness::{FTLS, Folder, free_port, server, succeed};
use crate::script::Script;

fn patch(folder: &Folder, change: impl FnOnce(&std::fs::File, u64)) {
    let file = std::fs::File::options().read(true).write(true).open(folder.path("image")).unwrap();
    change(&file, file.metadata().unwrap().len());
}

#[test]
fn format_overwrites_nothing_without_force() {
    let folder = Folder::new();
    folder.write("notes", "precious");
    folder.refuses("semel format notes", "--force");
    folder.refuses("semel format notes --force --size 1MiB", "64 MiB");
    folder.write("huge.toml", "pages_per_block = 4096");
    folder.refuses("semel format notes --force --size 64MiB --profile huge.toml", "impossible geometry");
    folder.refuses("semel format notes --force --device zoned", "--device file");
    folder.refuses("semel serve notes --create --listen 127.0.0.1:0", "not a Semel image");
    assert_eq!(std::fs::read(folder.path("notes")).unwrap(), b"precious");
    folder.run("semel format notes --force --size 64MiB --profile mqsim");
    assert_eq!(folder.json("semel info notes")["geometry"]["page_size"], 8192);
    for wrong in ["--ftl nothing", "--thesis"] {
        assert_eq!(folder.output(&format!("semel format x {wrong}")).status.code(), Some(2));
    }
    folder.run("semel format private --size 64MiB");
    assert_eq!(std::fs::metadata(folder.path("private")).unwrap().mode() & 0o077, 0);
}

#[test]
fn a_bad_image_gets_one_line_with_its_cause() {
    for device in ["emu", "file"] {
        let folder = Folder::new();
        folder.refuses("semel info image", "does not exist");
        folder.run(&format!("semel format image --size 64MiB --device {device}"));
        let mut label = [0; 4096];
        patch(&folder, |file, _| file.read_exact_at(&mut label, 0).unwrap());
        let mut newer = label;
        newer[12] = 9;
        let mut sum = flate2::Crc::new();
        sum.update(&newer[12..]);
        newer[8..12].copy_from_slice(&sum.sum().to_le_bytes());
        patch(&folder, |file, _| file.write_all_at(&newer, 0).unwrap());
        folder.refuses("semel serve image --listen 127.0.0.1:0", "format version 9");
        patch(&folder, |file, _| file.write_all_at(&[0; 4096], 0).unwrap());
        assert_eq!(folder.output("semel check image").status.code(), Some(1));
        folder.serve("").stop();
        folder.run("semel check image");
        patch(&folder, |file, len| file.set_len(len / 2).unwrap());
        folder.refuses("semel info image", "truncated");
    }
}

#[test]
fn an_image_and_a_port_take_one_server_and_a_kill_frees_them() {
    let (first, folder) = server("--size 64MiB", "");
    for command in ["serve image --listen 127.0.0.1:0", "format image --force", "info image"] {
        folder.refuses(&format!("semel {command}"), "in use");
    }
    folder.refuses("semel dump image", "pass --server");
    folder.refuses(&format!("semel load image --from-redis redis://{}", first.address), "pass --server");
    folder.refuses(&format!("semel serve other --create --listen {}", first.address), "in use");
    assert!(!folder.path("other").exists());
    drop(first);
    folder.serve("").client().expect("PING -> PONG");
}

#[test]
fn check_names_the_damaged_key_and_changes_nothing() {
    for ftl in FTLS {
        let (process, folder) = server(&format!("--size 64MiB --device file --ftl {ftl}"), "");
        process.client().expect(
            "SET victim old -> OK; SET victim the-needle-in-the-image -> OK; SET bystander fine -> OK",
        );
        process.stop();
        assert_eq!(folder.json("semel check image")["keys_checked"], 2);
        let mut bytes = std::fs::read(folder.path("image")).unwrap();
        let place = bytes.windows(10).position(|window| window == b"the-needle").unwrap();
        bytes[place] ^= 0x55;
        folder.write("image", &bytes);
        let output = folder.output("semel check image");
        assert!(
            output.status.code() == Some(1)
                && String::from_utf8_lossy(&output.stdout).starts_with("damaged key: victim\n")
        );
        assert!(std::fs::read(folder.path("image")).unwrap() == bytes);
        folder
            .serve("")
            .client()
            .expect("GET victim -> -CORRUPT; GET bystander -> fine; DEL victim -> 1; GET victim -> nil");
    }
}

#[test]
fn a_config_file_sets_what_flags_do_and_a_mistyped_key_is_named() {
    let folder = Folder::new();
    let metrics = free_port();
    folder.write("bad.toml", "retain = \"1h\"\n\ncahce = \"1MiB\"\n");
    folder.refuses("semel serve image --config bad.toml", "line 3: unknown field `cahce`");
    folder.refuses("semel serve image --create --listen 0.0.0.0:0", "without a password");
    folder.write("secret", "sesame\r\n");
    folder.write("good.toml", format!("\u{feff}create = true\r\ncache = \"1MiB\"\r\nretain = \"1h\"\r\npassword-file = \"secret\"\r\nmetrics = \"127.0.0.1:{metrics}\""));
    let process = folder.serve("--config good.toml --cache 2MiB");
    let mut client = process.client();
    client.expect("GET k -> -NOAUTH; AUTH wrong -> -WRONGPASS; AUTH sesame -> OK; SET k v -> OK");
    client.expect(
        "CONFIG GET cache retain -> [cache 2097152 retain 3600000ms]; RESET -> RESET; GET k -> -NOAUTH",
    );
    let mut scrape = std::net::TcpStream::connect(("127.0.0.1", metrics)).unwrap();
    let mut page = String::new();
    scrape.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    scrape.read_to_string(&mut page).unwrap();
    assert!(page.starts_with("HTTP/1.1 200") && page.contains("\nsemel_txn_commits_total 1\n"), "{page}");
}

#[test]
fn the_virtual_device_matches_the_closed_form() {
    let found = Folder::new().json("semel bench device --clock virtual");
    let rates: Vec<_> = found["results"]
        .as_array()
        .unwrap()
        .iter()
        .map(|result| result["ops_per_sec"].as_f64().unwrap().round())
        .collect();
    assert_eq!(rates, [20e3, 640e3, 10e3, 320e3, 1e3, 32e3]);
}

#[test]
fn a_comparison_repeats_from_its_seed_and_has_gc_in_every_run_that_writes() {
    let folder = Folder::new();
    let line = "semel bench compare --keys 10000 --size 64MiB --seconds 0.02 --get-percent 100,50 --ycsb d,f";
    let results = folder.json(&format!("{line} --ftl mftl,vftl,skimpy"))["results"].clone();
    assert_eq!(
        results.as_array().unwrap()[..4],
        folder.json(&format!("{line} --ftl mftl,dram"))["results"].as_array().unwrap()[..4]
    );
    for result in results.as_array().unwrap().iter().filter(|result| result["get_percent"] != 100) {
        assert!(
            result["erases"].as_u64() > Some(0) && result["write_amplification"].as_f64() > Some(1.0),
            "{result}"
        );
    }
    folder.refuses("semel bench compare --keys 1000000 --size 64MiB", "too large");
}

#[test]
fn a_trace_replays_on_every_ftl_and_its_names_stay_text() {
    let folder = Folder::new();
    let trace: String = (0..600u64)
        .map(|row| format!("{row}000 {} {} {} {}\n", row % 3, row * 7919 % 500, 8 + row % 24, row % 3 / 2))
        .collect();
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    packed.write_all(trace.replace('\n', "\r\n").as_bytes()).unwrap();
    folder.write("<b>plain", &trace);
    folder.write("packed.gz", packed.finish().unwrap());
    folder.write("p.toml", "name = '<script>alert(1)</script>'");
    let results =
        folder.json("semel bench replay <b>plain --size 64MiB --profile p.toml --report r.html")["results"]
            .clone();
    assert!(results.as_array().unwrap().iter().map(|result| result["ops"].as_u64().unwrap()).eq([600; 4]));
    assert_eq!(results, folder.json("semel bench replay packed.gz --size 64MiB")["results"]);
    let report = std::fs::read_to_string(folder.path("r.html")).unwrap();
    assert!(
        report.contains("&lt;b&gt;plain")
            && report.contains("<svg")
            && !report.contains("<script")
            && !report.contains("<b>")
    );
    folder.write("bad", trace + "1 2 three 4 0\n");
    folder.refuses("semel bench replay bad", "line 601");
    assert_eq!(folder.json("semel bench replay bad --survey --skip-bad --volume 2")["trace"]["reads"], 200);
}

#[test]
fn a_trace_replays_at_its_own_times_from_a_pipe() {
    let folder = Folder::new();
    let mut command =
        folder.command("semel bench replay - --ftl sftl,dftl --speed 2 --precondition 0 --json");
    let mut replay = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    replay.stdin.take().unwrap().write_all(b"0,64,8192,r,0.5\n1,64,512,w,4.5\n").unwrap();
    let report: serde_json::Value =
        serde_json::from_slice(&replay.wait_with_output().unwrap().stdout).unwrap();
    assert!(report["trace"]["format"] == "spc" && report["trace"]["span_seconds"] == 4.0);
    for result in [&report["results"][0], &report["results"][1]] {
        assert!((2.0..2.01).contains(&result["measured_seconds"].as_f64().unwrap()), "{result}");
        assert!(result["kept_up"] == true && result["read_time"]["array_us"] == 50.0, "{result}");
    }
}

#[test]
fn every_command_has_a_man_page_and_completions() {
    let folder = Folder::new();
    assert!(folder.run("semel man").contains(".TH semel 1"));
    folder.run("semel man --dir man/man1");
    for (page, flag) in [("serve", "retain"), ("cluster-init", "replication"), ("bench-replay", "survey")] {
        let text = std::fs::read_to_string(folder.path(&format!("man/man1/semel-{page}.1"))).unwrap();
        assert!(text.contains(&format!(r"\-\-{flag}")) && text.contains("Example"), "{text}");
    }
    folder.refuses("semel man --dir man/man1/semel.1", "cannot write the man pages");

    folder.write("completions", folder.run("semel completions bash"));
    let complete = "source completions; COMP_WORDS=(semel serve --ret); COMP_CWORD=2; _semel semel --ret serve; echo $COMPREPLY";
    assert_eq!(succeed(folder.command("bash -c").arg(complete)), "--retain\n");
    for shell in ["zsh", "fish"] {
        assert!(folder.run(&format!("semel completions {shell}")).contains("hot-cache"), "{shell}");
    }
}
