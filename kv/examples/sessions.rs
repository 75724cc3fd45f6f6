//! Sessions that expire, from async code.

use std::time::Duration;

use semel_kv::{AsyncDb, Batch, Options};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folder = tempfile::tempdir()?;
    let db = AsyncDb::open(folder.path().join("sessions.img"), Options::new().create(true)).await?;
    let mut batch = Batch::new();
    batch.put_expiring("session:1", "user 7", Duration::from_secs(1800)).put("last-login:7", "today");
    let time = db.write(batch).await?;
    println!("{:?} since {time}", db.get("session:1").await?);
    Ok(())
}
