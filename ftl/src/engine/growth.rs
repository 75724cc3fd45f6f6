//! Growing a mounted log, and whatever depends on its size.

use super::{Engine, Index};
use crate::error::Result;
use crate::log::Plan;

impl<I: Index> Engine<I> {
    /// Carries out a plan that has been prepared.
    pub(crate) async fn grow_as_planned(&self, plan: &mut Plan<'_>) -> Result<()> {
        self.log.grow(plan).await?;
        self.room.resize();
        self.index.resize();
        Ok(())
    }
}
