//! The task list and its run queue. A wake on the runtime's own thread takes no lock.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::{Rc, Weak};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

use nix::sys::eventfd::EventFd;
use slab::Slab;

use super::{Core, Handle, Process};

/// The id of the future that `block_on` runs.
const MAIN: usize = usize::MAX;

thread_local! {
    /// The address of the running runtime's inbox, and its run queue.
    static RUNNING: Cell<usize> = const { Cell::new(0) };
    static READY: RefCell<VecDeque<usize>> = const { RefCell::new(VecDeque::new()) };
}

/// Wakes that come from other threads, or from outside `block_on`.
struct Inbox {
    woken: Mutex<Vec<usize>>,
    any: AtomicBool,
    asleep: AtomicBool,
    doorbell: Option<Arc<EventFd>>,
}

impl Inbox {
    fn post(&self, id: usize) {
        self.woken.lock().unwrap_or_else(PoisonError::into_inner).push(id);
        self.any.store(true, Ordering::SeqCst);
        if self.asleep.swap(false, Ordering::SeqCst)
            && let Some(doorbell) = &self.doorbell
        {
            // Only an overflowing counter fails, and that is still a ringing bell.
            let _ = doorbell.write(1);
        }
    }
}

struct Alarm {
    id: usize,
    /// Whether the id is in the run queue. Only the runtime's thread touches it.
    queued: AtomicBool,
    inbox: Arc<Inbox>,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if RUNNING.get() != Arc::as_ptr(&self.inbox) as usize {
            self.inbox.post(self.id);
        } else if !self.queued.load(Ordering::Relaxed) {
            self.queued.store(true, Ordering::Relaxed);
            READY.with_borrow_mut(|ready| ready.push_back(self.id));
        }
    }
}

type Job = (Pin<Box<dyn Future<Output = ()>>>, Waker);

struct Slot {
    /// `None` while the task is being polled.
    job: Option<Job>,
    alarm: Arc<Alarm>,
    process: Rc<Process>,
    serial: u64,
}

pub(super) struct Tasks {
    slots: RefCell<Slab<Slot>>,
    serial: Cell<u64>,
    inbox: Arc<Inbox>,
    main: Arc<Alarm>,
}

/// Puts back the run queue of an enclosing runtime.
pub(super) struct Entered<'a> {
    tasks: &'a Tasks,
    outer: (usize, VecDeque<usize>),
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        RUNNING.set(self.outer.0);
        READY.replace(std::mem::take(&mut self.outer.1)).into_iter().for_each(|id| self.tasks.inbox.post(id));
    }
}

impl Tasks {
    pub(super) fn new(doorbell: Option<Arc<EventFd>>) -> Self {
        let inbox =
            Arc::new(Inbox { woken: Mutex::default(), any: false.into(), asleep: false.into(), doorbell });
        let main = Arc::new(Alarm { id: MAIN, queued: false.into(), inbox: inbox.clone() });
        Self { slots: RefCell::default(), serial: Cell::new(0), inbox, main }
    }

    /// Makes this the thread's running runtime, and gives the waker of its main future.
    pub(super) fn enter(&self) -> (Waker, Entered<'_>) {
        let outer = (RUNNING.replace(Arc::as_ptr(&self.inbox) as usize), READY.replace([MAIN].into()));
        (Waker::from(self.main.clone()), Entered { tasks: self, outer })
    }

    pub(super) fn any_ready(&self) -> bool {
        READY.with_borrow(|ready| !ready.is_empty()) || self.inbox.any.load(Ordering::SeqCst)
    }

    /// Asks other threads to ring the doorbell. False if there is work after all.
    pub(super) fn fall_asleep(&self) -> bool {
        if self.any_ready() {
            return false;
        }
        self.inbox.asleep.store(true, Ordering::SeqCst);
        !self.inbox.any.load(Ordering::SeqCst)
    }

    pub(super) fn wake_up(&self) {
        self.inbox.asleep.store(false, Ordering::Relaxed);
    }

    /// Polls the tasks that are ready now. Those that they wake wait for the next round.
    pub(super) fn run_round(&self, mut poll_main: impl FnMut()) {
        if self.inbox.any.load(Ordering::Relaxed) && self.inbox.any.swap(false, Ordering::SeqCst) {
            let mut woken = self.inbox.woken.lock().unwrap_or_else(PoisonError::into_inner);
            READY.with_borrow_mut(|ready| ready.extend(woken.drain(..)));
        }
        for _ in 0..READY.with_borrow(VecDeque::len) {
            match READY.with_borrow_mut(VecDeque::pop_front) {
                Some(MAIN) => {
                    self.main.queued.store(false, Ordering::Relaxed);
                    poll_main();
                }
                Some(id) => self.run(id),
                None => break,
            }
        }
    }

    fn run(&self, id: usize) {
        let taken = self.slots.borrow_mut().get_mut(id).and_then(|slot| {
            slot.alarm.queued.store(false, Ordering::Relaxed);
            Some((slot.job.take_if(|_| !slot.process.paused.get())?, slot.serial))
        });
        let Some((mut job, serial)) = taken else { return };
        if job.0.as_mut().poll(&mut Context::from_waker(&job.1)).is_ready() {
            self.abort(id, serial);
        } else if let Some(slot) = self.slots.borrow_mut().get_mut(id).filter(|slot| slot.serial == serial) {
            slot.job = Some(job);
        }
    }

    fn abort(&self, id: usize, serial: u64) {
        let mut slots = self.slots.borrow_mut();
        let slot = slots.get(id).is_some_and(|slot| slot.serial == serial).then(|| slots.remove(id));
        // Dropping a future can abort other tasks.
        drop(slots);
        drop(slot);
    }

    pub(super) fn abort_where(&self, chosen: impl Fn(&Rc<Process>) -> bool) {
        loop {
            let slots = self.slots.borrow();
            let doomed: Vec<_> =
                slots.iter().filter(|(_, s)| chosen(&s.process)).map(|(id, s)| (id, s.serial)).collect();
            drop(slots);
            if doomed.is_empty() {
                return;
            }
            doomed.into_iter().for_each(|(id, serial)| self.abort(id, serial));
        }
    }

    pub(super) fn wake_where(&self, chosen: impl Fn(&Rc<Process>) -> bool) {
        self.slots
            .borrow()
            .iter()
            .filter(|(_, s)| chosen(&s.process))
            .for_each(|(_, s)| s.alarm.wake_by_ref());
    }
}

struct Outcome<T> {
    value: Cell<Option<T>>,
    waiter: Cell<Option<Waker>>,
}

/// A running task. Awaiting it gives its result, and dropping it ends it.
#[must_use = "dropping a task ends it; call `detach` to let it run"]
pub struct Task<T> {
    core: Weak<Core>,
    id: usize,
    serial: u64,
    outcome: Rc<Outcome<T>>,
}

impl<T: 'static> Task<T> {
    pub(super) fn spawn(handle: &Handle, future: impl Future<Output = T> + 'static) -> Self {
        let tasks = &handle.core.tasks;
        let outcome = Rc::new(Outcome { value: Cell::new(None), waiter: Cell::new(None) });
        let serial = tasks.serial.replace(tasks.serial.get() + 1);
        if handle.process.killed.get() {
            return Self { core: Weak::new(), id: 0, serial, outcome };
        }
        let result = outcome.clone();
        let future = Box::pin(async move {
            result.value.set(Some(future.await));
            if let Some(waiter) = result.waiter.take() {
                waiter.wake();
            }
        });
        let mut slots = tasks.slots.borrow_mut();
        let id = slots.vacant_key();
        let alarm = Arc::new(Alarm { id, queued: false.into(), inbox: tasks.inbox.clone() });
        alarm.wake_by_ref();
        let job: Job = (future, Waker::from(alarm.clone()));
        slots.insert(Slot { job: Some(job), alarm, process: handle.process.clone(), serial });
        Self { core: Rc::downgrade(&handle.core), id, serial, outcome }
    }

    /// Lets the task run on unobserved.
    pub fn detach(mut self) {
        self.core = Weak::new();
    }
}

impl<T> Future for Task<T> {
    type Output = T;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        if let Some(value) = self.outcome.value.take() {
            return Poll::Ready(value);
        }
        self.outcome.waiter.set(Some(cx.waker().clone()));
        Poll::Pending
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        if let Some(core) = self.core.upgrade() {
            core.tasks.abort(self.id, self.serial);
        }
    }
}
