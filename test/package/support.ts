import { ROOT } from "../../scripts/runtimes.ts";
import { assertEquals } from "../support/assert.ts";
import { execute, folder } from "../support/processes.ts";

export const SLOW = { timeout: 400_000 };
export const TSC = `${ROOT}node_modules/.bin/tsc`;

export async function succeeds(t, command, options) {
  const { status, stdout, stderr } = await execute(t, command, options);
  assertEquals(status, 0, `${command.join(" ")}\n${stdout}${stderr}`);
  return stdout;
}

export async function pack(t) {
  const { path } = folder(t);
  // dist/ is built already, and other tests are using it.
  const listing = await succeeds(t, ["npm", "pack", "--ignore-scripts", "--json", "--pack-destination", path], {
    cwd: ROOT,
  });
  const [{ filename, files }] = JSON.parse(listing);
  return { tarball: `${path}/${filename}`, files: files.map((file) => file.path) };
}

/** A user's project, outside the checkout. */
export async function projectWith(t, ...packages) {
  const project = folder(t, { "package.json": '{ "type": "module" }' });
  await succeeds(t, ["npm", "install", "--prefer-offline", "--no-audit", "--no-fund", ...packages], {
    cwd: project.path,
  });
  return project;
}
