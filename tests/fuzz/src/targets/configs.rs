//! Config files, profiles, sizes, durations and URLs.
//!
//! Nothing here may reach beyond the process, so an input that names a host to look up or a file to read is left out.

use std::net::SocketAddr;
use std::path::Path;

use semel_backing::{Config, Login, Pattern};
use semel_cluster::fuzzing::parse_etcd_urls;
use semel_nvme_emu::Profile;
use semel_nvme_emu::text::{format_size, parse_duration, parse_size, read_settings};
use semel_postgres::Postgres;

/// With this for a CA, a URL that wants TLS fails once it has been parsed, and spares reading the system's CAs.
const NO_FILE: &str = "/dev/null/ca.pem";

fn names_a_host(value: &toml::Value) -> bool {
    let text = value.as_str().map_or_else(|| value.to_string(), |text| text.trim().into());
    let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    has_port && text.parse::<SocketAddr>().is_err()
}

fn check_serve_config(text: &str) {
    let table: toml::Table = text.parse().unwrap_or_default();
    if !table.values().any(names_a_host) {
        drop(semel::fuzzing::parse_serve_config(text));
    }
}

fn names_a_path(section: &toml::Value) -> bool {
    let is_path = |value: &toml::Value| value.as_str().is_some_and(|text| text.starts_with(['/', '.']));
    // A struct can be given as an array of its fields too.
    match section {
        toml::Value::Table(fields) => fields.values().any(is_path),
        toml::Value::Array(fields) => fields.iter().any(is_path),
        _ => false,
    }
}

fn check_backing_config(bytes: &[u8]) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("backing.toml");
    std::fs::write(&path, bytes).unwrap();
    let table: toml::Table = read_settings(&path).unwrap_or_default().parse().unwrap_or_default();
    if table.get("database").is_some_and(names_a_path) {
        return;
    }
    let config = match Config::read(&path) {
        Ok(config) => config,
        Err(error) => return drop(error.to_string()),
    };
    for table in config.tables {
        assert_eq!(Pattern::try_from(table.key.to_string()), Ok(table.key));
    }
}

fn check_profile(text: &str) {
    let Ok(profile) = Profile::from_toml(text) else { return };
    assert_eq!(Profile::from_toml(&toml::to_string(&profile).unwrap()).unwrap(), profile);
    for size in [0, 64 << 20, 4 << 40, u64::MAX] {
        drop(profile.geometry(size));
    }
}

fn check_quantity(text: &str) {
    if let Ok(bytes) = parse_size(text) {
        assert_eq!(parse_size(&bytes.to_string()), Ok(bytes));
        drop(format_size(bytes));
    }
    if let Ok(duration) = parse_duration(text) {
        assert_eq!(parse_duration(&format!("{}ns", duration.as_nanos())), Ok(duration));
    }
}

fn check_etcd_urls(text: &str) {
    for has_certificates in [false, true] {
        let Ok(urls) = parse_etcd_urls(text, has_certificates) else { continue };
        assert_eq!(parse_etcd_urls(&urls.join(","), has_certificates), Ok(urls));
    }
}

fn check_redis_url(text: &str) {
    let wants_tls = text.to_lowercase().contains("rediss") || text.to_lowercase().contains("valkeys");
    drop(semel::fuzzing::parse_redis_url(text, wants_tls.then_some(Path::new(NO_FILE))));
}

/// [`Postgres::new`] does not connect.
fn check_postgres_url(text: &str) {
    let login = Login::new(text, None, Some(NO_FILE.into())).unwrap();
    if let Ok(database) = Postgres::new(&login) {
        drop(semel_backing::Database::address(&database));
    }
}

pub(super) fn run(input: &[u8]) {
    let Some((parser, bytes)) = input.split_first() else { return };
    let text = String::from_utf8_lossy(bytes);
    match parser {
        b's' => check_serve_config(&text),
        b'b' => check_backing_config(bytes),
        b'd' => check_profile(&text),
        b'q' => check_quantity(&text),
        b'e' => check_etcd_urls(&text),
        b'r' => check_redis_url(&text),
        b'p' => check_postgres_url(&text),
        _ => {}
    }
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let written = [
        "slisten = \"127.0.0.1:0\"\nretain = \"10m\"\ncache = 4096\nthreads = 2\n",
        "stiming = \"off\"\nzone = \"eu-1\"\netcd = \"one,two\"\ncreate = true\npack_delay = 0\n",
        "b[database]\nurl = \"postgresql://app@127.0.0.1/shop\"\nmax-backlog = \"1GiB\"\n\
         [[table]]\nname = \"lines\"\nkey = \"order:{id}:{n}\"\npolicy = \"back\"\n\
         [query.all]\nsql = \"select 1\"\ndepends = [\"lines\"]\n",
        "dpage_size = \"8KiB\"\n[zoned]\ncapacity_pages = 8\n[faults]\nbit_flip = 0.5\n",
        "q1_024.5 MiB",
        "q500µs",
        "ehttp://127.0.0.1:2379/base/, https://[::1]",
        "rredis://user:p%40ss@127.0.0.1:6379/",
        "ppostgresql://app:secret@127.0.0.1:5432/shop?sslmode=verify-full&connect_timeout=3",
        "phost=127.0.0.1 port=5432 user=app sslmode=disable",
    ];
    let mut seeds = Vec::from(written.map(Vec::from));
    for profile in [Profile::mqsim_cached(), Profile::tlc()] {
        seeds.push(format!("d{}", toml::to_string(&profile).unwrap()).into());
    }
    seeds
}
