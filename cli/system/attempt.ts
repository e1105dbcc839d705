/** Gives nothing if `look` throws: a file or process may have gone, or be closed to this user. */
export function attempt<T>(look: () => T): T | undefined {
  try {
    return look();
  } catch {
    return undefined;
  }
}
