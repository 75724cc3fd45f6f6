//! A table that is larger than the image.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::rig::{Rig, table};
use crate::cluster::Finish;
use crate::script::Script;

const ROWS: usize = 1000;
const BODY_BYTES: usize = 100_000;

fn rig() -> Rig {
    let schema = format!(
        "CREATE TABLE pages (id int PRIMARY KEY, edits int, body text);
        INSERT INTO pages SELECT id, 0, repeat('x', {BODY_BYTES}) FROM generate_series(0, {ROWS} - 1) id"
    );
    Rig::new(&schema, &table("pages", "page:{id}", "back"))
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn clean_rows_make_room_and_no_write_is_lost_to_a_fill() {
    let rig = rig();
    let server = rig.serve();
    let mut watcher = server.client();
    watcher.expect("SET plain 1 -> OK; HSET page:2000 edits 0 -> 1; WATCH page:2000 -> OK");
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let _finish = Finish(&is_done);
        scope.spawn(|| {
            let mut reader = server.client();
            let mut seen = [0; ROWS];
            while !is_done.load(SeqCst) {
                let id = rand::random_range(0..ROWS);
                let edits = reader.ask(&format!("HGET page:{id} edits")).parse().unwrap();
                assert!(edits >= std::mem::replace(&mut seen[id], edits));
            }
        });
        let mut writer = server.client();
        for edits in 1..=2 {
            for id in 0..ROWS {
                writer.expect(&format!("HINCRBY page:{id} edits 1 -> {edits}"));
            }
        }
    });
    assert!(watcher.figure("backing_evictions") > 300.0);
    watcher.expect("MULTI -> OK; GET plain -> QUEUED; EXEC -> [1]; SEMEL.SYNC -> OK");
    assert_eq!(rig.sql("SELECT count(*) FROM pages WHERE edits = 2"), ROWS.to_string());
}

#[test]
#[ignore = "needs PostgreSQL; tests/run runs it"]
fn dirty_rows_fill_the_image_and_still_drain() {
    let mut rig = rig();
    let server = rig.serve();
    let mut client = server.client();
    rig.begin_outage(&mut client);
    let body = "y".repeat(BODY_BYTES);
    let written =
        (0..ROWS).take_while(|id| client.ask(&format!("HSET page:{id} body {body}")) == "1").count();
    client.expect(&format!("HSET page:{written} body {body} -> -FULL"));
    assert!(written > 100 && client.figure("backing_evictions") == 0.0, "{written}");
    rig.end_outage(&mut client);
    client.expect("SEMEL.SYNC -> OK");
    assert_eq!(rig.sql("SELECT count(*) FROM pages WHERE body LIKE 'y%'"), written.to_string());
    client.expect(&format!("HSET page:{written} body {body} -> 0"));
}
