/** Drops the oldest entry of a table that is full, so that one more fits. */
export function makeRoom<Key>(table: Map<Key, unknown> | Set<Key>, capacity: number): void {
  if (table.size === capacity) table.delete(table.keys().next().value!);
}

/** Stores `value` as the newest entry of a table that holds at most `capacity`. */
export function remember<Key, Value>(table: Map<Key, Value>, capacity: number, key: Key, value: Value): void {
  table.delete(key);
  makeRoom(table, capacity);
  table.set(key, value);
}
