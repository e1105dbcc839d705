// Files as a release read or wrote them. They are never edited: every later release must open them whole.

import { describe } from "node:test";
import { ROOT } from "../../scripts/runtimes.ts";
import { assertEquals, assertMatch } from "../support/assert.ts";
import { basic, connectHead } from "../support/peer.ts";
import { cli, execute, serving } from "../support/processes.ts";
import { test } from "../support/test.ts";

const V1 = `${ROOT}test/stored/v1`;

describe("files of version 1", () => {
  test("the config, rule and password files mean what they did", async (t) => {
    // A dead upstream: what the rules allow gets 502, and nothing else is dialled.
    const flags = ["--config", `${V1}/config.toml`, "--upstream", "127.0.0.1:1"];
    const proxy = await serving(t, flags);
    const statuses = {
      "ann:secret": { "x.a.test:443": 502, "b.test:8443": 502, "b.test:443": 403, "c.test:22": 502, "d.test:443": 403 },
      "bo:secret": {
        "x.d.test:80": 502,
        "e.test:8500": 502,
        "f.test:443": 502,
        "ads.a.test:443": 403,
        "track.a.test:80": 403,
        "x.bad.a.test:80": 403,
      },
      "ci:correct horse": { "admin.ci.test:443": 403, "a.test:443": 403 },
      "bo:wrong": { "a.test:443": 407 },
    };
    for (const [login, targets] of Object.entries(statuses)) {
      for (const [target, status] of Object.entries(targets)) {
        assertEquals([target, await proxy.status(connectHead(target, basic(login)))], [target, status]);
      }
    }
    for (
      const [args, expected] of [
        ["10.1.1.1:5432", /^allowed.*allow.txt:5/s],
        ["[fd00::1]:443", /^allowed.*allow.txt:6/s],
        ["10.6.6.6:5432", /^denied.*deny.txt:4/s],
        ["--as ci x.ci.test:443", /^allowed.*socks5h:\/\/eu.test:1080/s],
      ]
    ) assertMatch((await execute(t, cli(["explain", ...flags.slice(0, 2), ...args.split(" ")]))).stdout, expected);
  });

  test("what 0.2.0 added to the config and the records means what it did", async (t) => {
    const config = ["--config", `${V1}/config-0.2.0.toml`];
    assertMatch((await execute(t, cli(["explain", ...config, "localhost:5000"]))).stdout, /^allowed.*allow-loopback/s);
    assertMatch((await execute(t, cli(["explain", ...config, "b.test:443"]))).stdout, /route: +socks4a:/);
    const { stdout, stderr } = await execute(t, cli(["learn", `${V1}/records-0.2.0.jsonl`]));
    assertMatch(stderr, /read 4 records; skipped 0/);
    assertMatch(stdout, /\na.test:18080 +# 3\n\n# Refused:\n# ads.test:18080 /);
  });

  test("what 0.3.0 added to the config and the records means what it did", async (t) => {
    const config = ["--config", `${V1}/config-0.3.0.toml`];
    const [explained, checked, learnt] = await Promise.all(
      [["explain", ...config, "b.test:443"], ["run", ...config, "--check", "--", "true"], [
        "learn",
        `${V1}/records-0.3.0.jsonl`,
      ]]
        .map((args) => execute(t, cli(args))),
    );
    assertMatch(explained.stdout, /route: +http:\/\/office.test:3128, then direct:/);
    assertEquals(checked.stderr, "underpass: the settings are valid\n");
    assertMatch(learnt.stdout, /\na.test:18080 +# 2\nb.test:80 +# 1\n\n# Refused:\n# ads.test:18080 /);
  });

  test("the records are learnt from", async (t) => {
    const { stdout, stderr } = await execute(t, cli(["learn", `${V1}/records.jsonl`]));
    assertMatch(stderr, /read 3 records; skipped 0/);
    assertMatch(stdout, /\na.test:18080 +# 1\nb.test:18080 +# 1\n\n# Refused:\n# ads.test:18080 /);
  });
});
