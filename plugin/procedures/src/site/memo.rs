//! A cache of bounded weight, which keeps what was used lately.

use std::cell::RefCell;
use std::collections::HashMap;
use std::hash::Hash;

/// A unit of weight is about one URI with its overhead, so a generation takes a few megabytes.
const GENERATION_WEIGHT: usize = 50_000;

/// When the young generation is full it becomes the old one. Whatever is still in that was not used meanwhile, and goes.
pub(crate) struct Memo<K, V>(RefCell<Generations<K, V>>);

struct Generations<K, V> {
    young: HashMap<K, (V, usize)>,
    young_weight: usize,
    old: HashMap<K, (V, usize)>,
}

impl<K, V> Default for Memo<K, V> {
    fn default() -> Self {
        Self(RefCell::new(Generations { young: HashMap::new(), young_weight: 0, old: HashMap::new() }))
    }
}

impl<K: Hash + Eq + Clone, V: Clone> Memo<K, V> {
    pub(crate) fn get(&self, key: &K) -> Option<V> {
        let own = &mut *self.0.borrow_mut();
        if let Some((value, _)) = own.young.get(key) {
            return Some(value.clone());
        }
        let (key, (value, weight)) = own.old.remove_entry(key)?;
        own.add(key, value.clone(), weight);
        Some(value)
    }

    pub(crate) fn take(&self, key: &K) -> Option<V> {
        let own = &mut *self.0.borrow_mut();
        if let Some((value, weight)) = own.young.remove(key) {
            own.young_weight -= weight;
            return Some(value);
        }
        own.old.remove(key).map(|(value, _)| value)
    }

    pub(crate) fn insert(&self, key: &K, value: V, weight: usize) -> V {
        self.take(key);
        self.0.borrow_mut().add(key.clone(), value.clone(), weight);
        value
    }
}

impl<K: Hash + Eq, V> Generations<K, V> {
    fn add(&mut self, key: K, value: V, weight: usize) {
        if self.young_weight + weight > GENERATION_WEIGHT {
            self.old = std::mem::take(&mut self.young);
            self.young_weight = 0;
        }
        self.young_weight += weight;
        self.young.insert(key, (value, weight));
    }
}

#[test]
fn what_is_in_use_outlasts_any_amount_of_what_is_not() {
    let memo = Memo::default();
    memo.insert(&0, "in use", 1);
    for key in 1..100 {
        memo.insert(&key, "once", GENERATION_WEIGHT / 4);
        assert_eq!(memo.get(&0), Some("in use"));
    }
    assert_eq!([1, 90, 99].map(|key| memo.take(&key)), [None, None, Some("once")]);
}
