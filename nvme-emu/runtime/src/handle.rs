//! How code reaches the clock and starts tasks, and how a simulation controls one of its machines.

use std::cell::Cell;
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::task::Poll;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::event_loop::{Clock, Core, Driver};
use crate::instant::Instant;
use crate::loan::{Lender, Loan};
use crate::reactor::Reactor;
use crate::scheduler::{Process, Tasks};
use crate::sleep::Sleep;
use crate::task::Task;

/// Where the virtual wall clock starts: 2020-09-13.
const SIMULATED_EPOCH_NS: u64 = 1_600_000_000_000_000_000;

/// The clock and the task list of a [`Runtime`](crate::Runtime). Cheap to clone, and bound to its thread.
#[derive(Clone)]
pub struct Handle {
    pub(crate) core: Rc<Core>,
    pub(crate) process: Rc<Process>,
}

impl Handle {
    /// Monotonic time since the runtime began.
    pub fn now(&self) -> Instant {
        Instant(self.core.now_ns())
    }

    /// Wall time in nanoseconds since 1970. It can step back.
    pub fn wall_ns(&self) -> u64 {
        let wall = match &self.core.clock {
            Clock::Real { .. } => {
                SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |d| d.as_nanos() as u64)
            }
            Clock::Virtual(now) => SIMULATED_EPOCH_NS + now.get(),
        };
        wall.saturating_add_signed(self.process.skew_ns.get())
    }

    /// Whether this is the virtual clock.
    pub fn is_simulated(&self) -> bool {
        matches!(self.core.clock, Clock::Virtual(_))
    }

    /// Waits for `duration`, or on the real clock a little longer.
    pub fn sleep(&self, duration: Duration) -> Sleep {
        self.sleep_until(self.now() + duration)
    }

    /// Waits until `deadline`, or on the real clock a little longer.
    pub fn sleep_until(&self, deadline: Instant) -> Sleep {
        Sleep::new(self.core.clone(), deadline, false)
    }

    /// Waits until `deadline`, spinning at the end to be on time.
    pub fn sleep_precisely(&self, deadline: Instant) -> Sleep {
        Sleep::new(self.core.clone(), deadline, true)
    }

    /// Runs `future`, and gives up with `None` after `limit`.
    pub async fn timeout<F: Future>(&self, limit: Duration, future: F) -> Option<F::Output> {
        let mut future = pin!(future);
        let mut timer = None;
        std::future::poll_fn(|cx| {
            if let Poll::Ready(value) = future.as_mut().poll(cx) {
                return Poll::Ready(Some(value));
            }
            // A future that is ready at once costs no timer.
            let timer = timer.get_or_insert_with(|| self.sleep(limit));
            pin!(timer).poll(cx).map(|()| None)
        })
        .await
    }

    /// Starts a task, which ends early if the [`Task`] is dropped.
    pub fn spawn<T: 'static>(&self, future: impl Future<Output = T> + 'static) -> Task<T> {
        Task::spawn(&self.core, &self.process, future)
    }

    /// A handle for another simulated machine, with its own tasks and its own wall clock.
    pub fn new_process(&self) -> Handle {
        Handle { core: self.core.clone(), process: Rc::default() }
    }

    /// Drops every task of this machine at once, and any that it starts later.
    pub fn kill(&self) {
        self.process.killed.set(true);
        self.core.tasks.abort_where(|process| Rc::ptr_eq(process, &self.process));
    }

    /// Stops or resumes every task of this machine, as SIGSTOP and SIGCONT do.
    pub fn set_paused(&self, paused: bool) {
        self.process.paused.set(paused);
        if !paused {
            self.core.tasks.wake_where(|process| Rc::ptr_eq(process, &self.process));
        }
    }

    /// Sets how far this machine's wall clock is ahead.
    pub fn set_skew_ns(&self, skew_ns: i64) {
        self.process.skew_ns.set(skew_ns);
    }

    /// Services `driver` between tasks, and wakes for it when `fd` is readable.
    pub fn drive(&self, driver: Weak<dyn Driver>, fd: std::os::fd::BorrowedFd<'_>) -> std::io::Result<()> {
        self.reactor()?.wake_on(fd)?;
        self.core.drivers.borrow_mut().push(driver);
        Ok(())
    }

    /// Says that the process has a thread for every core. This one then does not spin between requests, nor for a real
    /// device if it serves sockets.
    pub fn set_crowded(&self, is_crowded: bool) {
        self.core.is_crowded.set(is_crowded);
    }

    /// Lets other threads use `value` whenever this one waits on the real clock. It ends any earlier loan.
    pub fn lend<T: ?Sized>(&self, value: Rc<T>) -> (Lender<T>, Loan<T>) {
        self.core.lending.lend(value)
    }

    /// For a borrower in [`Loan::take`]: starts a task, and runs it and those that it wakes for as long as they need
    /// nothing but lone requests. The runtime's own thread does the rest.
    pub fn run_as_guest(&self, future: impl Future<Output = ()> + 'static) {
        let is_done = Rc::new(Cell::new(false));
        let done = is_done.clone();
        let task = async move {
            future.await;
            done.set(true);
        };
        self.core.run_as_guest(|| self.spawn(task).detach(), || is_done.get());
    }

    /// Whether [`Handle::run_as_guest`] is likely to get far.
    pub fn welcomes_guests(&self) -> bool {
        self.core.may_block() && Tasks::can_enter()
    }

    pub(crate) fn reactor(&self) -> std::io::Result<&Reactor> {
        match &self.core.clock {
            Clock::Real { reactor, .. } => Ok(reactor),
            Clock::Virtual(_) => Err(std::io::Error::other("the virtual clock cannot wait for the kernel")),
        }
    }
}

impl std::fmt::Debug for Handle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Handle").field("now", &self.now()).finish_non_exhaustive()
    }
}
