//! Waiting for the kernel: sockets, the I/O ring and other threads, all through one epoll.

use std::cell::{Cell, RefCell};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};
use slab::Slab;

use super::Handle;

/// The token of descriptors that only have to end a sleep.
const WAKE_ONLY: u64 = u64::MAX;

#[derive(Default)]
struct Direction {
    blocked: Cell<bool>,
    waiter: Cell<Option<Waker>>,
}

impl Direction {
    fn unblock(&self) {
        self.blocked.set(false);
        if let Some(waiter) = self.waiter.take() {
            waiter.wake();
        }
    }

    fn poll<T>(&self, cx: &Context<'_>, mut attempt: impl FnMut() -> io::Result<T>) -> Poll<io::Result<T>> {
        while !self.blocked.get() {
            match attempt() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.blocked.set(true),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                outcome => return Poll::Ready(outcome),
            }
        }
        self.waiter.set(Some(cx.waker().clone()));
        Poll::Pending
    }
}

#[derive(Default)]
struct Socket {
    read: Direction,
    write: Direction,
    hung_up: Cell<bool>,
}

pub(super) struct Reactor {
    epoll: Epoll,
    doorbell: Arc<EventFd>,
    sockets: RefCell<Slab<Rc<Socket>>>,
    events: RefCell<Vec<EpollEvent>>,
}

impl Reactor {
    pub(super) fn new() -> io::Result<Self> {
        // By default the kernel may add 50 µs to a sleep, a whole flash read. A sandbox may refuse.
        let _ = nix::sys::prctl::set_timerslack(1);
        let reactor = Self {
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            doorbell: Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?),
            sockets: RefCell::default(),
            events: RefCell::new(vec![EpollEvent::empty(); 256]),
        };
        let on_each_ring = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, WAKE_ONLY);
        reactor.epoll.add(&*reactor.doorbell, on_each_ring)?;
        Ok(reactor)
    }

    pub(super) fn doorbell(&self) -> Arc<EventFd> {
        self.doorbell.clone()
    }

    pub(super) fn wake_on(&self, fd: BorrowedFd<'_>) -> io::Result<()> {
        Ok(self.epoll.add(fd, EpollEvent::new(EpollFlags::EPOLLIN, WAKE_ONLY))?)
    }

    pub(super) fn has_sockets(&self) -> bool {
        !self.sockets.borrow().is_empty()
    }

    /// Waits for an event, for at most `timeout`. It may return early; the caller loops.
    pub(super) fn poll(&self, timeout: Option<Duration>) {
        let timeout = match timeout {
            None => EpollTimeout::NONE,
            Some(Duration::ZERO) => EpollTimeout::ZERO,
            // epoll counts in milliseconds.
            Some(short) if short < Duration::from_millis(1) => {
                let mut fds = [PollFd::new(self.epoll.0.as_fd(), PollFlags::POLLIN)];
                if ppoll(&mut fds, Some(short.into()), None) != Ok(1) {
                    return;
                }
                EpollTimeout::ZERO
            }
            Some(long) => EpollTimeout::from(long.as_millis().min(60_000) as u16),
        };
        let mut events = self.events.borrow_mut();
        let count = self.epoll.wait(&mut events, timeout).unwrap_or(0);
        let sockets = self.sockets.borrow();
        for event in &events[..count] {
            let Some(socket) = sockets.get(event.data() as usize) else { continue };
            let ended = event
                .events()
                .intersects(EpollFlags::EPOLLERR | EpollFlags::EPOLLHUP | EpollFlags::EPOLLRDHUP);
            socket.hung_up.set(socket.hung_up.get() || ended);
            if ended || event.events().contains(EpollFlags::EPOLLIN) {
                socket.read.unblock();
            }
            if ended || event.events().contains(EpollFlags::EPOLLOUT) {
                socket.write.unblock();
            }
        }
    }
}

/// A non-blocking descriptor that tasks can wait on: one reader and one writer at a time.
pub struct Readiness<F: AsFd> {
    inner: F,
    handle: Handle,
    token: usize,
    socket: Rc<Socket>,
}

impl<F: AsFd> Readiness<F> {
    /// Watches `inner`, which must be in non-blocking mode. Fails on the virtual clock.
    pub fn new(handle: &Handle, inner: F) -> io::Result<Self> {
        let reactor = handle.reactor()?;
        let mut sockets = reactor.sockets.borrow_mut();
        let flags = EpollFlags::EPOLLIN | EpollFlags::EPOLLOUT | EpollFlags::EPOLLRDHUP | EpollFlags::EPOLLET;
        reactor.epoll.add(&inner, EpollEvent::new(flags, sockets.vacant_key() as u64))?;
        let socket = Rc::<Socket>::default();
        Ok(Self { inner, handle: handle.clone(), token: sockets.insert(socket.clone()), socket })
    }

    /// The descriptor.
    pub fn get(&self) -> &F {
        &self.inner
    }

    /// Runs `attempt` whenever the descriptor may be readable, until it no longer says `WouldBlock`.
    pub fn poll_read<T>(
        &self,
        cx: &Context<'_>,
        mut attempt: impl FnMut(&F) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        self.socket.read.poll(cx, || attempt(&self.inner))
    }

    /// Runs `attempt` whenever the descriptor may be writable, until it no longer says `WouldBlock`.
    pub fn poll_write<T>(
        &self,
        cx: &Context<'_>,
        mut attempt: impl FnMut(&F) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        self.socket.write.poll(cx, || attempt(&self.inner))
    }

    /// Says that a short read has just emptied a stream, which saves the read that would fail.
    pub fn drained(&self) {
        self.socket.read.blocked.set(!self.socket.hung_up.get());
    }
}

impl<F: AsFd> Drop for Readiness<F> {
    fn drop(&mut self) {
        if let Ok(reactor) = self.handle.reactor() {
            // Closing the descriptor, which follows, has the same effect unless it was duplicated.
            let _ = reactor.epoll.delete(&self.inner);
            reactor.sockets.borrow_mut().remove(self.token);
        }
    }
}
