//! Waiting for a socket or a pipe.

use std::io;
use std::os::fd::AsFd;
use std::rc::Rc;
use std::task::{Context, Poll};

use crate::handle::Handle;
use crate::reactor::Socket;

/// A non-blocking descriptor that tasks can wait on: one reader and one writer at a time.
pub struct Readiness<F: AsFd> {
    /// Only [`Readiness::into_inner`] takes it.
    inner: Option<F>,
    handle: Handle,
    token: usize,
    socket: Rc<Socket>,
}

impl<F: AsFd> Readiness<F> {
    /// Watches `inner`, which must be in non-blocking mode. Fails on the virtual clock.
    pub fn new(handle: &Handle, inner: F) -> io::Result<Self> {
        let reactor = handle.reactor()?;
        let socket = Rc::<Socket>::default();
        let token = reactor.register(inner.as_fd(), socket.clone())?;
        Ok(Self { inner: Some(inner), handle: handle.clone(), token, socket })
    }

    /// The descriptor.
    pub fn get(&self) -> &F {
        self.inner.as_ref().expect("it is there until the end")
    }

    /// Stops watching it, so that another thread can.
    pub fn into_inner(mut self) -> F {
        self.release().expect("it is there until the end")
    }

    fn release(&mut self) -> Option<F> {
        let inner = self.inner.take()?;
        if let Ok(reactor) = self.handle.reactor() {
            reactor.deregister(inner.as_fd(), self.token);
        }
        Some(inner)
    }

    /// Runs `attempt` whenever the descriptor may be readable, until it no longer says `WouldBlock`.
    pub fn poll_read<T>(
        &self,
        cx: &Context<'_>,
        mut attempt: impl FnMut(&F) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        self.socket.read.poll(cx, || attempt(self.get()))
    }

    /// Runs `attempt` whenever the descriptor may be writable, until it no longer says `WouldBlock`.
    pub fn poll_write<T>(
        &self,
        cx: &Context<'_>,
        mut attempt: impl FnMut(&F) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        self.socket.write.poll(cx, || attempt(self.get()))
    }

    /// Says that a short read has just emptied a stream, which saves the read that would fail.
    pub fn drained(&self) {
        self.socket.mark_drained();
    }
}

impl<F: AsFd> Drop for Readiness<F> {
    fn drop(&mut self) {
        self.release();
    }
}
