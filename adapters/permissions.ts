/** Asks Deno without prompting. Elsewhere all is permitted. */
export function isPermitted(permission: Deno.PermissionDescriptor): boolean {
  return !("Deno" in globalThis) || Deno.permissions.querySync(permission).state === "granted";
}

/** Whether Deno was given --allow-all. */
export function isAllPermitted(): boolean {
  return (["read", "write", "net", "env", "sys", "run", "ffi"] as const).every((name) => isPermitted({ name }));
}
