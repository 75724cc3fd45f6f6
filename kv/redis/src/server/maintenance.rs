//! `SEMEL.GROW` and `SEMEL.SCRUB`. Both act on the image of the process that is asked, in a cluster too.

use semel_nvme_emu::text::{format_size, parse_size};
use semel_store::{Error, Result, logs};

use super::scrubber::Findings;
use super::shared::Shared;
use crate::resp::Reply;

pub(super) async fn grow(shared: &Shared, size: &[u8]) -> Result<Reply> {
    let size =
        parse_size(&String::from_utf8_lossy(size)).map_err(|error| Error::invalid(error.to_string()))?;
    logs::grow(&*shared.store, size).await?;
    tracing::info!("the image has grown to {}", format_size(size));
    Ok(Reply::OK)
}

pub(super) async fn scrub(shared: &Shared) -> Result<Reply> {
    let Findings { tally, repaired_keys, lost_keys, .. } = shared.scrubber.scrub_now().await?;
    let names = |keys: Vec<String>| Reply::array(keys.into_iter().map(Reply::bulk));
    Ok(Reply::map([
        ("bytes", tally.bytes.into()),
        ("damaged_pages", tally.damaged_pages.into()),
        ("hidden_pages", tally.hidden_pages.into()),
        ("rewritten_segments", tally.rewritten_segments.into()),
        ("rewritten_superblocks", tally.rewritten_superblocks.into()),
        ("repaired_values", tally.repaired_values.into()),
        ("lost_values", tally.lost_values.into()),
        ("repaired_keys", names(repaired_keys)),
        ("lost_keys", names(lost_keys)),
    ]))
}
