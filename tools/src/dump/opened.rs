//! An image that is not in use, as a store on this thread.

use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use semel_collections::whole_value;
use semel_nvme_emu::image::Image;
use semel_runtime::Runtime;
use semel_store::value::{self, Entry, Kind, Value};
use semel_store::{ImageSettings, Result, Store, Transaction, Want};

/// Each key is touched once, and nobody is measuring the drive.
fn bulk_settings() -> ImageSettings {
    let mut settings = ImageSettings { timing: false, ..ImageSettings::default() };
    settings.mount.cache_bytes = 0;
    settings
}

pub(super) fn for_reading(salvage: bool) -> ImageSettings {
    let mut settings = ImageSettings { retain: Duration::MAX, ..bulk_settings() };
    settings.mount.read_only = true;
    settings.mount.salvage = salvage;
    settings
}

pub(super) fn for_loading() -> ImageSettings {
    let mut settings = ImageSettings { retain: Duration::ZERO, ..bulk_settings() };
    // A sorted set's members come in the order of only one of its two trees.
    settings.mount.cache_bytes = 16 << 20;
    settings
}

pub(super) struct Opened {
    pub(super) store: Rc<dyn Store>,
    _image: Image,
    pub(super) runtime: Runtime,
}

impl Opened {
    pub(super) fn new(path: &Path, settings: &ImageSettings) -> anyhow::Result<Self> {
        let runtime = Runtime::real()?;
        let handle = runtime.handle();
        let image = match runtime.block_on(settings.open_image(&handle, path)) {
            Err(semel_store::Error::InUse(why)) => {
                anyhow::bail!("{why}; if it is being served, pass --server")
            }
            outcome => outcome?,
        };
        let store = runtime.block_on(settings.standalone(&handle, path, &image))?;
        Ok(Self { store, _image: image, runtime })
    }
}

/// What some keys hold. A string comes whole, and any other type that has nodes as its header.
pub(super) async fn read_entries(txn: &mut Transaction, keys: &[Bytes]) -> Result<Vec<Entry>> {
    txn.forget_bytes_read();
    let mut entries = Vec::new();
    for (key, found) in keys.iter().zip(txn.read_many(keys, Want::Value).await?) {
        let Some(mut item) = found.into_item()? else { continue };
        if matches!(&item.value, Value::Collection(header) if value::kind(header) == Kind::String) {
            item.value = whole_value(txn, key, item.clone()).await?;
        }
        entries.push(item.into_entry(key.clone(), txn.era()));
    }
    Ok(entries)
}
