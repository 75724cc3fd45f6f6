//! Reading another thread's cache while that thread has nothing to do. It saves waking the thread, which costs far more than
//! the read.
#![allow(unsafe_code)]

use std::rc::Rc;
use std::sync::OnceLock;

use semel_ftl::{Ftl, Lookup, Timestamp};
use semel_runtime::{Handle, Lender, Loan};

/// One thread's FTLs, by the numbers of their partitions.
pub(super) type Ftls = [Option<Ftl>];

/// The way of other threads to one thread's FTLs.
#[derive(Default)]
pub(super) struct FtlLoan(OnceLock<Loan<Ftls>>);

impl FtlLoan {
    /// Lends this thread's FTLs until the result is dropped, or the thread lends something else.
    pub(super) fn offer(&self, handle: &Handle, ftls: Rc<Ftls>) -> Lender<Ftls> {
        let (lender, loan) = handle.lend(ftls);
        self.0.get_or_init(|| loan);
        lender
    }

    /// `None` says nothing of the key.
    #[inline]
    pub(super) fn lookup_cached(&self, partition: usize, key: &[u8], at: Timestamp) -> Option<Lookup> {
        let look = |ftls: &Ftls| ftls[partition].as_ref()?.lookup_cached(key, at);
        // SAFETY: this uses only an index and a read cache, and neither waits for anything nor starts anything.
        unsafe { self.0.get()?.with(look) }?
    }
}
