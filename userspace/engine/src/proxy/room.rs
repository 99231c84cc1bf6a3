//! Tables that grow in small steps. Most matches are small and a daemon may have thousands, so
//! doubling would leave a third of its memory empty.

use slab::Slab;

pub(super) fn insert_snugly<T>(table: &mut Slab<T>, value: T) -> usize {
    if table.len() == table.capacity() {
        table.reserve_exact(table.len() / 4 + 2);
    }
    table.insert(value)
}
