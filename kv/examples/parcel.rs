//! The README's example: a transaction, and a look at the past.

use semel_kv::{Db, DeviceKind, Error, Options};

fn main() -> Result<(), Error> {
    let options = Options::new().create(true).device(DeviceKind::File).size(64 << 20);
    let db = Db::open("app.img", options)?;
    let arrived = db.put("inbox", "parcel")?;

    db.transaction(|txn| {
        let item = txn.get("inbox")?.unwrap_or_default();
        txn.put("outbox", item);
        txn.delete("inbox");
        Ok::<_, Error>(())
    })?;

    println!("now {:?}", db.get("inbox")?);
    println!("then {:?}", db.snapshot_at(arrived)?.get("inbox")?);
    db.close()
}
