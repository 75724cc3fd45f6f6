//! The task list and its run queue. A wake on the runtime's own thread takes no lock.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};

use nix::sys::eventfd::EventFd;
use slab::Slab;

use crate::inbox::Inbox;

/// The id of the future that `block_on` runs.
const MAIN: usize = usize::MAX;

thread_local! {
    /// The address of the running runtime's door, and its run queue.
    static RUNNING: Cell<usize> = const { Cell::new(0) };
    static READY: RefCell<VecDeque<usize>> = const { RefCell::new(VecDeque::new()) };
}

/// How other threads reach a runtime.
struct Door {
    inbox: Inbox,
    bell: Option<Arc<EventFd>>,
}

impl Door {
    fn post(&self, id: usize) {
        if self.inbox.post(id)
            && let Some(bell) = &self.bell
        {
            // Only an overflowing counter fails, and that is still a ringing bell.
            let _ = bell.write(1);
        }
    }
}

struct TaskWaker {
    id: usize,
    /// Whether the id is in the run queue. Only the thread that runs the tasks touches it.
    queued: AtomicBool,
    door: Arc<Door>,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if RUNNING.get() != Arc::as_ptr(&self.door) as usize {
            self.door.post(self.id);
        } else if !self.queued.load(Ordering::Relaxed) {
            self.queued.store(true, Ordering::Relaxed);
            READY.with_borrow_mut(|ready| ready.push_back(self.id));
        }
    }
}

/// What a simulation can do to one of its machines.
#[derive(Default)]
pub(crate) struct Process {
    pub(crate) paused: Cell<bool>,
    pub(crate) killed: Cell<bool>,
    pub(crate) skew_ns: Cell<i64>,
}

/// A task's slot, and the serial that tells it from later tasks in the same slot.
#[derive(Clone, Copy, Default)]
pub(crate) struct TaskId {
    slot: usize,
    serial: u64,
}

struct Job {
    future: Pin<Box<dyn Future<Output = ()>>>,
    waker: Waker,
}

struct Slot {
    /// `None` while the task is being polled.
    job: Option<Job>,
    task_waker: Arc<TaskWaker>,
    process: Rc<Process>,
    serial: u64,
}

pub(crate) struct Tasks {
    slots: RefCell<Slab<Slot>>,
    serial: Cell<u64>,
    door: Arc<Door>,
    main: Arc<TaskWaker>,
}

/// Puts back the run queue of an enclosing runtime.
pub(crate) struct Entered<'a> {
    tasks: &'a Tasks,
    outer_door: usize,
    outer_ready: VecDeque<usize>,
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        RUNNING.set(self.outer_door);
        if std::thread::panicking() {
            // If this thread is a guest, the runtime's own must learn of it.
            self.tasks.post_main();
        }
        let still_ready = READY.replace(std::mem::take(&mut self.outer_ready));
        for id in still_ready {
            self.tasks.door.post(id);
        }
    }
}

impl Tasks {
    pub(crate) fn new(doorbell: Option<Arc<EventFd>>) -> Self {
        let door = Arc::new(Door { inbox: Inbox::default(), bell: doorbell });
        let main = Arc::new(TaskWaker { id: MAIN, queued: false.into(), door: door.clone() });
        Self { slots: RefCell::default(), serial: Cell::new(0), door, main }
    }

    /// Makes this the thread's running runtime, and gives the waker of its main future.
    pub(crate) fn enter(&self) -> (Waker, Entered<'_>) {
        let entered = self.enter_as_guest();
        READY.with_borrow_mut(|ready| ready.push_back(MAIN));
        (Waker::from(self.main.clone()), entered)
    }

    /// False once the thread has begun to exit, and its run queue is gone.
    pub(crate) fn can_enter() -> bool {
        READY.try_with(|_| ()).is_ok()
    }

    /// The same for a thread that does not run the main future.
    pub(crate) fn enter_as_guest(&self) -> Entered<'_> {
        let outer_door = RUNNING.replace(Arc::as_ptr(&self.door) as usize);
        Entered { tasks: self, outer_door, outer_ready: READY.take() }
    }

    /// Wakes the runtime's own thread.
    pub(crate) fn post_main(&self) {
        self.door.post(MAIN);
    }

    pub(crate) fn any_ready(&self) -> bool {
        self.any_ready_here() || self.any_posted()
    }

    pub(crate) fn any_ready_here(&self) -> bool {
        READY.with_borrow(|ready| !ready.is_empty())
    }

    /// Whether another thread has woken a task.
    pub(crate) fn any_posted(&self) -> bool {
        self.door.inbox.has_any()
    }

    /// Asks other threads to ring the doorbell. False if there is work after all.
    pub(crate) fn fall_asleep(&self) -> bool {
        !self.any_ready() && self.door.inbox.fall_asleep()
    }

    pub(crate) fn wake_up(&self) {
        self.door.inbox.wake_up();
    }

    /// Polls the tasks that are ready now. Those that they wake wait for the next round.
    pub(crate) fn run_round(&self, poll_main: impl FnMut()) {
        self.door.inbox.drain(|woken| READY.with_borrow_mut(|ready| ready.extend(woken)));
        self.run_ready(poll_main);
    }

    /// The same for those that this thread has woken.
    pub(crate) fn run_ready(&self, mut poll_main: impl FnMut()) {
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

    fn run(&self, slot: usize) {
        let Some((id, mut job)) = self.take_job(slot) else { return };
        let poll = job.future.as_mut().poll(&mut Context::from_waker(&job.waker));
        if poll.is_ready() {
            self.abort(id);
            return;
        }
        // The task may have been aborted while it ran.
        if let Some(slot) = self.slots.borrow_mut().get_mut(id.slot)
            && slot.serial == id.serial
        {
            slot.job = Some(job);
        }
    }

    /// Takes a task out of its slot to poll it, unless it has ended or its machine is paused.
    fn take_job(&self, index: usize) -> Option<(TaskId, Job)> {
        let mut slots = self.slots.borrow_mut();
        let slot = slots.get_mut(index)?;
        slot.task_waker.queued.store(false, Ordering::Relaxed);
        if slot.process.paused.get() {
            return None;
        }
        let job = slot.job.take()?;
        Some((TaskId { slot: index, serial: slot.serial }, job))
    }

    /// Adds a task, ready to run.
    pub(crate) fn insert(&self, process: Rc<Process>, future: Pin<Box<dyn Future<Output = ()>>>) -> TaskId {
        let serial = self.serial.replace(self.serial.get() + 1);
        let mut slots = self.slots.borrow_mut();
        let slot = slots.vacant_key();
        let task_waker = Arc::new(TaskWaker { id: slot, queued: false.into(), door: self.door.clone() });
        task_waker.wake_by_ref();
        let job = Job { future, waker: Waker::from(task_waker.clone()) };
        slots.insert(Slot { job: Some(job), task_waker, process, serial });
        TaskId { slot, serial }
    }

    pub(crate) fn abort(&self, id: TaskId) {
        let mut slots = self.slots.borrow_mut();
        if slots.get(id.slot).is_none_or(|slot| slot.serial != id.serial) {
            return;
        }
        let slot = slots.remove(id.slot);
        // Dropping a future can abort other tasks, so the list is released first.
        drop(slots);
        drop(slot);
    }

    pub(crate) fn abort_where(&self, chosen: impl Fn(&Rc<Process>) -> bool) {
        // Dropping a future can also start tasks, so this goes on until none is left.
        loop {
            let mut ids = Vec::new();
            for (index, slot) in self.slots.borrow().iter() {
                if chosen(&slot.process) {
                    ids.push(TaskId { slot: index, serial: slot.serial });
                }
            }
            if ids.is_empty() {
                return;
            }
            for id in ids {
                self.abort(id);
            }
        }
    }

    pub(crate) fn wake_where(&self, chosen: impl Fn(&Rc<Process>) -> bool) {
        for (_, slot) in self.slots.borrow().iter() {
            if chosen(&slot.process) {
                slot.task_waker.wake_by_ref();
            }
        }
    }
}
