//! The writes that give an image a larger label.
//!
//! Invariant: at every point the first label is whole, or the file or device ends in a whole one. Whichever counts
//! describes an image that is all there, with its second label in place.

use super::label::Label;
use crate::Buf;
use crate::geometry::LABEL_BYTES;

pub(super) enum Step {
    Write { offset: u64, page: Buf },
    Sync,
}

/// The steps from `old` to `new`, on a file or device that has `length` bytes by now.
pub(super) fn steps(old: &Label, new: &Label, length: u64) -> std::io::Result<Vec<Step>> {
    let label = new.encode()?;
    let write = |offset, page: &[u8]| Step::Write { offset, page: Buf::copy_of(page) };
    let end = length - length % LABEL_BYTES;

    // The new room must be there before a label speaks of it.
    let mut steps = vec![Step::Sync, write(new.length - LABEL_BYTES, &label)];
    if end > new.length {
        steps.extend([Step::Sync, write(end - LABEL_BYTES, &label)]);
    }
    steps.extend([Step::Sync, write(0, &label), Step::Sync]);
    if old.length < new.length {
        // A search for a spare label must not find the old one.
        steps.extend([write(old.length - LABEL_BYTES, &[0; LABEL_BYTES as usize]), Step::Sync]);
    }
    Ok(steps)
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::image::DeviceKind;

    /// The size that a file opens with after `steps`, if the power failed with `kept` bytes of the last one written.
    fn size_after_cut(old: &Label, length: u64, steps: &[Step], kept: usize) -> u64 {
        let file: File = tempfile::tempfile().unwrap();
        file.set_len(length).unwrap();
        old.write(&file).unwrap();
        for (index, step) in steps.iter().enumerate() {
            if let Step::Write { offset, page } = step {
                let len = if index + 1 == steps.len() { kept } else { page.len() };
                file.write_all_at(&page[..len], *offset).unwrap();
            }
        }
        Label::read(&file, length).unwrap().0.size
    }

    #[test]
    fn a_power_cut_at_any_step_leaves_the_old_label_or_the_new() {
        let label = |size, length| Label::new(DeviceKind::File, size, length);
        let old = label(1, 1 << 20);
        let longer_file = (label(2, 2 << 20), 2 << 20);
        let same_length = (label(2, 1 << 20), 1 << 20);
        let larger_device = (label(2, 2 << 20), 3 << 20);
        for (new, length) in [longer_file, same_length, larger_device] {
            let steps = steps(&old, &new, length).unwrap();
            // So a cut can lose or tear only the last write.
            assert!(steps.windows(2).all(|pair| pair.iter().any(|step| matches!(step, Step::Sync))));
            let mut sizes = Vec::new();
            for count in 1..=steps.len() {
                for kept in [0, 10, 40, 512, 4096] {
                    sizes.push(size_after_cut(&old, length, &steps[..count], kept));
                }
            }
            sizes.dedup();
            assert_eq!(sizes.first(), Some(&old.size));
            assert_eq!(sizes.last(), Some(&new.size));
            assert!(sizes.iter().all(|&size| size == old.size || size == new.size));
        }
    }
}
