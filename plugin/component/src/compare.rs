//! `memcmp`, eight bytes at a time. wasi-libc's takes them one by one, which was a tenth of a fan-out's time.

/// Below, at or above zero, as `left` sorts before, with or after `right`. Both have the same length.
///
/// It must compare no slices itself, since that would call `memcmp`.
fn compare(left: &[u8], right: &[u8]) -> i32 {
    let ((left_words, left_rest), (right_words, right_rest)) = (left.as_chunks(), right.as_chunks());
    for (left, right) in left_words.iter().zip(right_words) {
        let left = u64::from_le_bytes(*left);
        let right = u64::from_le_bytes(*right);
        if left != right {
            let first_difference = (left ^ right).trailing_zeros() & !7;
            return i32::from((left >> first_difference) as u8) - i32::from((right >> first_difference) as u8);
        }
    }
    let mut differences = left_rest.iter().zip(right_rest).map(|(left, right)| i32::from(*left) - i32::from(*right));
    differences.find(|difference| *difference != 0).unwrap_or(0)
}

#[cfg(target_family = "wasm")]
#[unsafe(no_mangle)]
unsafe extern "C" fn memcmp(left: *const u8, right: *const u8, length: usize) -> i32 {
    if length == 0 {
        return 0;
    }
    // SAFETY: the caller of memcmp gives `length` readable bytes at each.
    unsafe { compare(std::slice::from_raw_parts(left, length), std::slice::from_raw_parts(right, length)) }
}

#[test]
fn the_first_differing_byte_decides_wherever_it_lies() {
    for length in 0..26 {
        let low = vec![0x7f; length];
        assert_eq!(compare(&low, &low), 0);
        for at in 0..length {
            let mut high = low.clone();
            high[at..].fill(0);
            high[at] = 0x80;
            assert!(compare(&low, &high) < 0 && compare(&high, &low) > 0, "byte {at} of {length}");
        }
    }
}
