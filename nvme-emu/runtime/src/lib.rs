//! One thread of tasks, on the real clock or the virtual one.
//!
//! Code takes its time and its tasks from a [`Handle`], so the same code runs in production and in
//! simulation. On the virtual clock time jumps to the next timer whenever every task waits, and a run
//! depends on nothing but its inputs. On the real clock the thread sleeps until shortly before a device
//! deadline and spins the rest. It also spins briefly for a lone request to a real device, and between requests
//! that follow each other closely. With nothing due it uses no CPU.
//!
//! | Module | Job |
//! |---|---|
//! | `runtime`, `handle` | [`Runtime`] owns the tasks; a [`Handle`] gives the time and starts them |
//! | `task`, `scheduler` | A running [`Task`]; the task list and the run queue |
//! | `inbox`, `sync` | Wakes from other threads |
//! | `instant`, `sleep`, `timers` | Points in time, waiting for one, and the heap of deadlines |
//! | `signal` | [`Signal`], a condition variable for tasks |
//! | `event_loop` | Between rounds of tasks: timers, each [`Driver`], and whether to spin or sleep |
//! | `spinner`, `loan` | Spinning while the core is free; letting other threads use a value while this one waits |
//! | `reactor`, `readiness` | Waiting for the kernel through epoll; a socket's [`Readiness`] |
//!
//! ```
//! use std::time::Duration;
//!
//! let runtime = semel_runtime::Runtime::simulated();
//! let clock = runtime.handle();
//! let alarm = clock.spawn(clock.sleep(Duration::from_secs(3600)));
//! runtime.block_on(alarm); // returns at once
//! assert_eq!(clock.now().as_nanos(), 3_600_000_000_000);
//! ```

mod event_loop;
mod handle;
mod inbox;
mod instant;
mod loan;
mod reactor;
mod readiness;
mod runtime;
mod scheduler;
mod signal;
mod sleep;
mod spinner;
mod sync;
mod task;
mod timers;

pub use event_loop::{Driver, Queued};
pub use handle::Handle;
pub use instant::Instant;
pub use loan::{Lender, Loan};
pub use readiness::Readiness;
pub use runtime::Runtime;
pub use signal::{Signal, yield_now};
pub use sleep::Sleep;
pub use spinner::Spinner;
pub use task::Task;
