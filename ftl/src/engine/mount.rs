//! An engine's state, and starting one: recovery, then its three tasks.

use std::cell::Cell;
use std::rc::Rc;

use semel_nvme_emu::runtime::{Handle, Task};

use super::blobs::Blobs;
use super::index::{Index, WARM_KEYS};
use super::room::Room;
use crate::error::Result;
use crate::log::{Entry, Kind, Log, SegmentUse, Superblock};
use crate::{Options, Timestamp};

pub(crate) struct Engine<I> {
    pub(crate) log: Rc<Log>,
    pub(crate) index: I,
    pub(crate) room: Rc<Room>,
    pub(super) blobs: Blobs,
    /// Whether it is known which blobs from before the mount are needed.
    pub(super) audited: Cell<bool>,
    /// Whether GC is in the middle of a step.
    pub(super) collecting: Cell<bool>,
    /// Whether the index has let go of a segment that a recovery might still read.
    pub(super) is_releasing: Cell<bool>,
    pub(super) has_expiries: Cell<bool>,
    /// A segment with damaged pages, which a scrub wants collected.
    pub(super) condemned: Cell<Option<SegmentUse>>,

    /// Writers that are short of space take turns, so that small ones cannot starve a large one.
    pub(super) turn: tokio::sync::Mutex<()>,
    /// The writer whose turn it is holds a clone.
    pub(super) turn_holder: Rc<()>,
}

impl<I: Index> Engine<I> {
    pub(crate) async fn mount(
        handle: &Handle,
        superblock: Superblock,
        options: &Options,
    ) -> Result<(Rc<Self>, Vec<Task<()>>)> {
        let log = Rc::new(Log::new(handle, superblock, options));
        let room = Rc::new(Room::new(I::SPACE, log.clone()));
        let engine = Rc::new(Self {
            index: I::new(log.clone(), room.clone()),
            blobs: Blobs::new(log.clone()),
            audited: Cell::new(false),
            collecting: Cell::new(false),
            is_releasing: Cell::new(false),
            has_expiries: Cell::new(false),
            condemned: Cell::new(None),

            turn: tokio::sync::Mutex::new(()),
            turn_holder: Rc::new(()),
            log,
            room,
        });
        let stream_ends = engine.log.find_contents().await?;
        if engine.load_checkpoint() {
            engine.log.finish_recovery(&stream_ends).await?;
        } else {
            let mut replay = I::Replay::default();
            engine.log.replay(|entries| engine.replay(&mut replay, entries)).await?;
            engine.log.finish_recovery(&stream_ends).await?;
            engine.index.finish_replay(replay);
        }
        if engine.log.writable().is_err() {
            return Ok((engine, Vec::new()));
        }
        let writer = engine.log.clone();
        let gc = engine.clone();
        let index = engine.clone();
        let tasks = vec![
            handle.spawn(async move { writer.run_writer().await }),
            handle.spawn(async move { gc.run_gc().await }),
            handle.spawn(async move { index.index.maintain().await }),
        ];
        Ok((engine, tasks))
    }

    /// Hands records that a recovery found to the index, or if they are parts of blobs to their table.
    fn replay(&self, replay: &mut I::Replay, entries: &[Entry<'_>]) {
        for some in entries.chunks(WARM_KEYS) {
            self.index.warm(some.iter().map(|entry| entry.key));
            for entry in some {
                if entry.meta.expires.is_some() {
                    self.has_expiries.set(true);
                }
                match entry.meta.kind {
                    Kind::Part => self.blobs.replay(entry),
                    _ => self.index.replay(replay, entry),
                }
            }
        }
    }

    /// Drops the history that the watermark has passed, and says when more will go.
    pub(super) fn trim(&self) -> Option<Timestamp> {
        self.index.trim_history().into_iter().chain(self.blobs.trim()).min()
    }
}
