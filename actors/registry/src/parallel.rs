//! Shares a long piece of work among the cores, when a shard is loaded.

use crate::query::cores;

/// Fewer items are not worth a thread.
const MIN_SHARE: usize = 4096;

/// What `work` gives for consecutive parts of `items`, in their order. It also gets the place of a part's first item.
/// Blocks.
pub(crate) fn in_parts<T: Sync, R: Send>(
    items: &[T],
    work: impl Fn(usize, &[T]) -> R + Sync,
) -> Vec<R> {
    let share = items.len().div_ceil(cores() as usize).max(MIN_SHARE);
    if items.len() <= share {
        return vec![work(0, items)];
    }
    std::thread::scope(|scope| {
        let (parts, work) = ((0..).step_by(share).zip(items.chunks(share)), &work);
        let threads = Vec::from_iter(parts.map(|(at, part)| scope.spawn(move || work(at, part))));
        let outcomes = threads.into_iter().map(|thread| thread.join());
        (outcomes.map(|outcome| outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))))
            .collect()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_cover_every_item_in_order() {
        for count in [0, MIN_SHARE, MIN_SHARE + 1, 5 * MIN_SHARE + 7] {
            let items = Vec::from_iter(0..count);
            let parts = in_parts(&items, |at, part| {
                assert!(part.first().is_none_or(|first| *first == at));
                part.to_vec()
            });
            assert_eq!(parts.concat(), items);
        }
    }
}
