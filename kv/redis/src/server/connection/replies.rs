//! A connection's replies on their way to its output: held until they are durable, and streamed if they are long.

use std::io;

use semel_ftl::Ticket;

use super::{Connection, MODEST_BYTES, Provisional, UNSENT_BYTES};
use crate::resp::{Gap, Reply};
use crate::server::answer::Answer;

/// About the most that the output holds during a streamed reply: what is unsent, as much again that is sent, and one step.
const STREAM_BYTES: usize = 2 * UNSENT_BYTES + (1 << 20);

impl Connection {
    /// Adds a reply to the output, and returns the places where its streamed parts belong.
    pub(super) fn push(&mut self, answer: &Answer) -> Vec<Gap> {
        let start = self.traffic.output.len();
        let mut gaps = Vec::new();
        answer.reply.encode_with_gaps(
            self.session.client.protocol.get(),
            &mut self.traffic.output,
            &mut gaps,
        );
        if !self.shared.store.is_durable(answer.ticket) && self.traffic.output.len() > start {
            self.provisional
                .push(Provisional { place: start..self.traffic.output.len(), ticket: answer.ticket });
        }
        gaps
    }

    pub(super) async fn push_any(&mut self, answer: Answer) -> io::Result<()> {
        let start = self.traffic.output.len();
        let gaps = self.push(&answer);
        if gaps.is_empty() {
            return Ok(());
        }
        self.session.client.is_streaming.set(true);
        // A recall need not wait for it.
        self.shared.state.departures.notify();
        let outcome = Box::pin(self.stream_reply(start, gaps, answer.ticket)).await;
        self.session.client.is_streaming.set(false);
        outcome
    }

    /// Fills the gaps of the last reply, which begins at `start`, no faster than the client reads. An error in the middle
    /// of a reply can only end the connection.
    async fn stream_reply(&mut self, start: usize, gaps: Vec<Gap>, ticket: Ticket) -> io::Result<()> {
        let framing = self.traffic.output[start..].to_vec();
        self.wait_until_durable().await;
        if !self.shared.store.is_durable(ticket) {
            // The reply has become an error.
            return Ok(());
        }
        // Earlier replies may have become errors of another length.
        self.traffic.output.truncate(self.traffic.output.len() - framing.len());
        self.streaming = gaps.iter().map(|gap| gap.streamed.held).sum();
        let mut done = 0;
        for Gap { at, streamed } in gaps {
            self.traffic.output.extend_from_slice(&framing[done..at - start]);
            done = at - start;
            let mut source = streamed.take_source().ok_or(io::ErrorKind::InvalidData)?;
            while let Some(items) = source.next().await.map_err(|error| self.cut_short(error))? {
                // Growing by doubling would leave each smaller buffer resident, until the allocator gives it back.
                if self.traffic.output.len() > 4 * MODEST_BYTES {
                    self.traffic.output.reserve(STREAM_BYTES.saturating_sub(self.traffic.output.len()));
                }
                streamed.shape.write_items(
                    &items,
                    self.session.client.protocol.get(),
                    &mut self.traffic.output,
                );
                self.charge()?;
                self.wait_for_reader().await?;
            }
            self.streaming -= streamed.held;
        }
        self.traffic.output.extend_from_slice(&framing[done..]);
        Ok(())
    }

    /// Sends until there is room for more. The reply's snapshot holds the watermark, so the client may pause only as long
    /// as an open transaction's.
    async fn wait_for_reader(&mut self) -> io::Result<()> {
        let handle = self.shared.store.handle().clone();
        let limit = self.shared.settings.borrow().transaction_timeout;
        let send = async {
            self.exchange(true).await?;
            while self.unsent() >= UNSENT_BYTES {
                self.exchange(true).await?;
            }
            Ok(())
        };
        let sent = handle.timeout(limit, send).await;
        sent.unwrap_or_else(|| Err(self.cut_short(semel_store::Error::TimedOut)))
    }

    fn cut_short(&self, error: semel_store::Error) -> io::Error {
        tracing::warn!(
            "closing the connection from {} in the middle of a reply: {error}",
            self.session.client.peer
        );
        io::Error::other(error)
    }

    /// Waits for the device. If that fails, each reply that rested on it becomes the error.
    pub(super) async fn wait_until_durable(&mut self) {
        let Some(last) = self.provisional.iter().map(|reply| reply.ticket).max() else { return };
        let store = &self.shared.store;
        if let Err(error) = store.durable(last).await {
            let mut replacement = Vec::new();
            Reply::from(error).encode(self.session.client.protocol.get(), &mut replacement);
            // From the end, so that the earlier places stay where they are.
            for reply in self.provisional.iter().rev() {
                if !store.is_durable(reply.ticket) {
                    self.traffic.output.splice(reply.place.clone(), replacement.iter().copied());
                }
            }
        }
        self.provisional.clear();
    }
}
