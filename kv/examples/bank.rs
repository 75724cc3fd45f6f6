//! Transfers between accounts from several threads, and a look at the past.

use semel_kv::{Bytes, Db, Error, Options};

fn balance(value: Option<Bytes>) -> i64 {
    value.and_then(|bytes| Some(i64::from_le_bytes(bytes[..].try_into().ok()?))).unwrap_or(0)
}

fn transfer(db: &Db, from: &str, to: &str) -> Result<(), Error> {
    db.transaction(|txn| {
        let source = balance(txn.get(from)?);
        let target = balance(txn.get(to)?);
        txn.put(from, (source - 1).to_le_bytes());
        txn.put(to, (target + 1).to_le_bytes());
        Ok(())
    })
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let db = Db::open(folder.path().join("bank.img"), Options::new().create(true))?;
    let opened = db.put("savings", 100i64.to_le_bytes())?;
    std::thread::scope(|scope| {
        let threads =
            [(); 4].map(|()| scope.spawn(|| (0..10).try_for_each(|_| transfer(&db, "savings", "current"))));
        threads.into_iter().try_for_each(|thread| thread.join().expect("a transfer panicked"))
    })?;
    println!(
        "now {}, at first {}",
        balance(db.get("savings")?),
        balance(db.snapshot_at(opened)?.get("savings")?)
    );
    Ok(())
}
