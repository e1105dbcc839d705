// The temporary file that holds a large upload for an upstream's challenge.

import { readdirSync, readlinkSync, statSync } from "node:fs";
import { describe } from "node:test";
import { BUNDLE, commandFor } from "../../scripts/runtimes.ts";
import { assertEquals, assertMatch } from "../support/assert.ts";
import { companyProxy, DIGEST } from "../support/company_proxy.ts";
import { digest, noise } from "../support/peer.ts";
import { folder, LINUX_ONLY, RUNTIME, serving } from "../support/processes.ts";
import { origin } from "../support/sockets.ts";
import { eventually, test } from "../support/test.ts";

const BODY = noise(9e6);

/** The upload lacks its last byte. */
async function uploading(t, options) {
  const world = { origin: (place) => origin(t, place) };
  const company = await companyProxy(world, { offers: DIGEST, manner: { readsFirst: true } });
  const proxy = await serving(t, ["--upstream", company.as("ann:right"), "--upstream-auth", "auto"], options);
  const client = await proxy.send(`PUT http://a.test/ HTTP/1.1\r\nContent-Length: ${BODY.length}\r\n\r\n`);
  await client.send(BODY.subarray(0, -1));
  return { company, proxy, finish: () => client.send(BODY.subarray(-1)).then(() => client.status()) };
}

function descriptorsIn(directory, pid) {
  return readdirSync(`/proc/${pid}/fd`).map((fd) => `/proc/${pid}/fd/${fd}`).filter((link) => {
    try {
      return readlinkSync(link).startsWith(`${directory}/underpass-`);
    } catch {
      return false;
    }
  });
}

describe("an upload that a challenge asks for again", () => {
  test("is held in a private file with no name, which is closed afterwards", async (t) => {
    const { path } = folder(t);
    const { company, proxy, finish } = await uploading(t, { env: { TMPDIR: path } });
    const open = () => descriptorsIn(path, proxy.child.pid);
    await eventually(() => open().some((link) => statSync(link).size > 0));
    const { mode, nlink } = statSync(open()[0]);
    assertEquals([mode & 0o777, nlink], [0o600, 0]);
    assertEquals([await finish(), company.carried], [200, [`PUT ${digest(BODY)}`]]);
    await eventually(() => open().length === 0);
  }, LINUX_ONLY);

  test("fails with the cause if there can be no such file", async (t) => {
    const [options, cause] = RUNTIME === "deno"
      ? [{ command: commandFor(RUNTIME, BUNDLE, ["--allow-net"]) }, /Deno needs .*--allow-write/]
      : [{ env: { TMPDIR: `${folder(t, { file: "" }).path}/file` } }, /ENOTDIR/];
    const { company, proxy, finish } = await uploading(t, options);
    assertEquals([await finish(), company.carried], [502, []]);
    assertMatch((await proxy.nextRecord()).reason, cause);
  }, LINUX_ONLY);
});
