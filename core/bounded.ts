/** Drops the oldest entry of a table that is full, so that one more fits. */
export function makeRoom<Key>(table: Map<Key, unknown> | Set<Key>, capacity: number): void {
  if (table.size === capacity) table.delete(table.keys().next().value!);
}
