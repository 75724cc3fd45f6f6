//! What the thread does between rounds of tasks: fire timers, service drivers, and spin or sleep.
//!
//! Invariant: the thread never sleeps while a task is ready, nor past the next timer.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::time::Duration;

use crate::loan::Lending;
use crate::reactor::Reactor;
use crate::scheduler::Tasks;
use crate::spinner::Spinner;
use crate::timers::Timers;

/// A sleep ends up to this late, so the last stretch before a device deadline is a spin.
const SPIN_NS: u64 = 120_000;
/// While work keeps coming within this long, the thread spins for it. Waking a thread also costs the one that wakes it.
const LINGER_NS: u64 = 60_000;
/// A driver should block the thread for no longer than this.
const BRIEF_NS: u64 = 1_000_000;
const LONGEST_BACKOFF_NS: u64 = 20_000_000;
/// A write takes about five rounds of tasks. Whatever goes on for longer is left to the runtime's own thread.
const GUEST_ROUNDS: u32 = 10;
/// A busy thread looks at its sockets at least this often.
const POLL_INTERVAL_NS: u64 = 20_000;
/// Requests that the kernel would not take are offered again after at most this long.
const RETRY_NS: u64 = 1_000_000;

/// A source of completions that the thread services between tasks.
pub trait Driver {
    /// Submits what is queued and wakes what has finished. False if the kernel would not take all of it: no
    /// event will then say when to try again.
    fn turn(&self) -> bool;
    /// Whether something is likely to finish sooner than the thread could sleep and wake.
    fn is_imminent(&self) -> bool;
    /// What its next turn would submit.
    fn queued(&self) -> Queued {
        Queued::Other
    }
    /// Runs its request by a blocking call, if it has a [lone](Queued::Lone) one.
    fn run_lone_request(&self) {}
}

/// What a [`Driver`] has yet to submit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Queued {
    /// No request, though some may be in flight.
    Nothing,
    /// One small request, with none in flight, which a blocking call would finish sooner.
    Lone,
    /// Anything else.
    Other,
}

pub(crate) enum Clock {
    Real { start: std::time::Instant, reactor: Reactor },
    Virtual(Cell<u64>),
}

/// The state that a runtime shares with its handles, sleeps and tasks.
pub(crate) struct Core {
    pub(crate) clock: Clock,
    pub(crate) tasks: Tasks,
    pub(crate) timers: RefCell<Timers>,
    pub(crate) drivers: RefCell<Vec<Weak<dyn Driver>>>,
    pub(crate) lending: Rc<Lending>,
    /// Whether others need the core that it would spin on.
    pub(crate) is_crowded: Cell<bool>,
    spinner: Spinner,
    polled_at_ns: Cell<u64>,
    idle_since_ns: Cell<Option<u64>>,
    /// How long the thread last went without a ready task.
    last_idle_ns: Cell<u64>,
    no_blocking_until_ns: Cell<u64>,
    /// Whether a lone request has waited for a round of tasks.
    has_held_back: Cell<bool>,
}

impl Core {
    pub(crate) fn new(clock: Clock, tasks: Tasks) -> Self {
        Self {
            clock,
            tasks,
            timers: RefCell::default(),
            drivers: RefCell::default(),
            polled_at_ns: Cell::new(0),
            lending: Rc::default(),
            is_crowded: Cell::new(false),
            spinner: Spinner::default(),
            idle_since_ns: Cell::new(None),
            last_idle_ns: Cell::new(u64::MAX),
            no_blocking_until_ns: Cell::new(0),
            has_held_back: Cell::new(false),
        }
    }

    pub(crate) fn now_ns(&self) -> u64 {
        match &self.clock {
            Clock::Real { start, .. } => start.elapsed().as_nanos() as u64,
            Clock::Virtual(now) => now.get(),
        }
    }

    /// Gathers what has happened since the last round, and waits for something if no task is ready.
    pub(crate) fn wait(&self) {
        match &self.clock {
            Clock::Virtual(now) if !self.tasks.any_ready() => {
                let mut timers = self.timers.borrow_mut();
                let next_ns = timers.next().expect("deadlock: every task waits and no timer is set");
                now.set(now.get().max(next_ns));
                timers.fire(now.get());
            }
            Clock::Virtual(_) => {}
            Clock::Real { reactor, .. } => self.wait_real(reactor),
        }
    }

    fn any_driver(&self, ask: impl Fn(&dyn Driver) -> bool) -> bool {
        self.drivers.borrow().iter().filter_map(Weak::upgrade).any(|driver| ask(&*driver))
    }

    /// Spins once if work is about to come and nobody else wants the core.
    fn spin(&self, idle_ns: u64, has_sockets: bool) -> bool {
        let is_crowded = self.is_crowded.get();
        if is_crowded && has_sockets {
            return false;
        }
        let lingers = !is_crowded && idle_ns.max(self.last_idle_ns.get()) < LINGER_NS;
        if !lingers && !self.any_driver(|driver| driver.is_imminent()) {
            return false;
        }
        self.lending.during(|| self.spinner.spin())
    }

    /// Whether a driver may block the thread. Not if that has lately been slow, or has kept someone waiting.
    pub(crate) fn may_block(&self) -> bool {
        !self.timers.borrow().any_precise() && self.now_ns() >= self.no_blocking_until_ns.get()
    }

    fn has_lone_request(&self) -> bool {
        self.any_driver(|driver| driver.queued() == Queued::Lone)
    }

    fn run_lone_request(&self) {
        let start_ns = self.now_ns();
        for driver in self.drivers.borrow().iter().filter_map(Weak::upgrade) {
            driver.run_lone_request();
        }
        let took_ns = self.now_ns() - start_ns;
        if self.tasks.any_posted() || took_ns > BRIEF_NS {
            self.no_blocking_until_ns.set(start_ns + LONGEST_BACKOFF_NS.min(20 * took_ns));
        }
    }

    /// Runs tasks on a borrower's thread until `is_done`, or until they wait for more than a lone request. It leaves the
    /// reactor alone, in which the runtime's own thread may be.
    pub(crate) fn run_as_guest(&self, start: impl FnOnce(), is_done: impl Fn() -> bool) {
        let _entered = self.tasks.enter_as_guest();
        let next_timer = || self.timers.borrow_mut().next().unwrap_or(u64::MAX);
        let awaited_timer_ns = next_timer();
        start();
        for _ in 0..GUEST_ROUNDS {
            self.tasks.run_ready(|| self.tasks.post_main());
            if self.tasks.any_ready_here() {
                continue;
            }
            if is_done() || !self.has_lone_request() || !self.may_block() {
                break;
            }
            self.run_lone_request();
        }
        let has_requests = self.any_driver(|driver| driver.queued() != Queued::Nothing);
        if !is_done() || has_requests || next_timer() < awaited_timer_ns {
            self.tasks.post_main();
        }
    }

    /// Gives each driver a turn, and says whether the kernel has all their requests.
    fn turn_drivers(&self) -> bool {
        let mut all_submitted = true;
        self.drivers.borrow_mut().retain(|driver| {
            let Some(driver) = driver.upgrade() else { return false };
            all_submitted &= driver.turn();
            true
        });
        all_submitted
    }

    fn wait_real(&self, reactor: &Reactor) {
        if !reactor.has_sockets() && self.has_lone_request() && self.may_block() {
            // It stays lone unless the tasks that are ready add to it, so they get one round first.
            if !self.tasks.any_ready() {
                self.run_lone_request();
            } else if !self.has_held_back.replace(true) {
                return;
            }
        }
        self.has_held_back.set(false);
        let all_submitted = self.turn_drivers();
        let now_ns = self.now_ns();
        self.timers.borrow_mut().fire(now_ns);

        let timeout_ns = self.longest_sleep_ns(now_ns, all_submitted);
        let has_spun = match self.idle_for_ns(now_ns).filter(|_| timeout_ns != Some(0)) {
            Some(idle_ns) if self.spin(idle_ns, reactor.has_sockets()) => true,
            Some(_) if self.tasks.fall_asleep() => {
                self.lending.during(|| reactor.poll(timeout_ns.map(Duration::from_nanos)));
                self.tasks.wake_up();
                self.turn_drivers();
                self.polled_at_ns.set(self.now_ns());
                false
            }
            _ => false,
        };
        let poll_is_due = has_spun || now_ns >= self.polled_at_ns.get() + POLL_INTERVAL_NS;
        if poll_is_due && reactor.has_sockets() {
            reactor.poll(Some(Duration::ZERO));
            self.polled_at_ns.set(now_ns);
        }
        if self.tasks.any_ready()
            && let Some(since_ns) = self.idle_since_ns.take()
        {
            self.last_idle_ns.set(self.now_ns() - since_ns);
        }
    }

    /// How long no task has been ready, or `None` if one is.
    fn idle_for_ns(&self, now_ns: u64) -> Option<u64> {
        if self.tasks.any_ready() {
            return None;
        }
        let since_ns = self.idle_since_ns.get().unwrap_or(now_ns);
        self.idle_since_ns.set(Some(since_ns));
        Some(now_ns - since_ns)
    }

    /// How long the thread may sleep. `None` is until the kernel has news.
    fn longest_sleep_ns(&self, now_ns: u64, all_submitted: bool) -> Option<u64> {
        let mut timers = self.timers.borrow_mut();
        let margin_ns = if timers.any_precise() { SPIN_NS } else { 0 };
        let until_timer_ns = timers.next().map(|at_ns| at_ns.saturating_sub(now_ns + margin_ns));
        if all_submitted {
            return until_timer_ns;
        }
        Some(until_timer_ns.map_or(RETRY_NS, |ns| ns.min(RETRY_NS)))
    }
}
