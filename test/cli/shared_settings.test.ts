import { readFileSync } from "node:fs";
import { describe } from "node:test";
import { BINARIES, ROOT } from "../../scripts/runtimes.ts";
import { assertEquals, assertMatch } from "../support/assert.ts";
import { cli, execute, folder } from "../support/processes.ts";
import { test } from "../support/test.ts";

const TEAM = {
  "org/base.toml":
    'allow = [\n  "a.test",\n  "b.test",\n]\ndeny = "bad.test"\ndeny-file = "deny.txt"\nreport = true\n[users.ci]\npassword = "x"\ndeny = "a.test"',
  "org/deny.txt": "worse.test",
  "org/more.toml": 'extends = "base.toml"\nallow = "c.test"',
  "job.toml":
    'extends = ["org/base.toml", "org/more.toml"]\nreport = false\nallow = "d.test"\n[users.ci]\ndeny = "d.test"',
};

describe("a config that extends others", () => {
  test("adds their lists up, has the last word on single values, and names each rule's file", async (t) => {
    const { path: cwd } = folder(t, TEAM);
    const cases = {
      "b.test:443": /^allowed.*allow b.test \(org.base.toml:3\)/s,
      "d.test:443": /^allowed.*allow d.test \(job.toml:3\)/s,
      "e.test:443": /^denied.*add "e.test:443" to allow in job.toml/s,
      "worse.test:443": /^denied.*org.deny.txt:1/s,
      "--as ci a.test:443": /^denied.*org.base.toml:10/s,
      "--deny x.test c.test:443":
        /^allowed.*org.more.toml:2.*--deny replaces org.base.toml:5: deny, and so drops "bad.test"/s,
    };
    await Promise.all(
      Object.entries(cases).map(async ([words, expected]) => {
        const { stdout, stderr } = await execute(t, cli(["explain", "--config", "job.toml", ...words.split(" ")]), {
          cwd,
        });
        assertMatch(stdout + stderr, expected);
      }),
    );
    const env = { UNDERPASS_DENY: "x.test" };
    const { stderr } = await execute(t, cli(["--check", "--config", "job.toml"]), { cwd, env });
    assertMatch(stderr, /UNDERPASS_DENY replaces org.base.toml:5: deny, and so drops "bad.test"/);
  });

  test("is an error if it goes in a circle, or names a file that is missing", async (t) => {
    const { path: cwd } = folder(t, {
      "a.toml": 'extends = "b.toml"',
      "b.toml": '\nextends = "./a.toml"',
      "c.toml": 'extends = "no.toml"',
    });
    for (
      const [name, message] of [["a", /b.toml:2: extends: these files extend each other/], [
        "c",
        /c.toml:1: extends: cannot read "no.toml"/,
      ]]
    ) {
      const { status, stderr } = await execute(t, cli(["--check", "--config", `${name}.toml`]), { cwd });
      assertEquals(status, 2);
      assertMatch(stderr, message);
    }
  });
});

test("run hides variables, expects a refusal, and writes a summary with the fields of version 1", async (t) => {
  const { path: cwd } = folder(t);
  const script = `const { port } = new URL(process.env.https_proxy);
    console.log(Object.keys(process.env).filter((name) => /^my_/i.test(name)).join());
    require("net").connect(port, "127.0.0.1").on("data", () => {}).end("CONNECT ads.test:443 HTTP/1.1\\r\\n\\r\\n");`;
  const flags = [
    "--allow",
    "a.test",
    "--fail-on-deny",
    "--expect-deny",
    "ads.test",
    "--hide-env",
    "my_*token",
    "--summary",
    "s.json",
  ];
  const env = { MY_API_TOKEN: "1", MY_NAME: "1" };
  const { status, stdout, stderr } = await execute(t, cli(["run", ...flags, "--", BINARIES.node24, "-e", script]), {
    cwd,
    env,
  });
  assertEquals([status, stdout.trim()], [0, "MY_NAME"], stderr);
  assertMatch(stderr, /^ads.test:443 +denied .* expected$/m);
  const [stored, written] = [`${ROOT}test/stored/v1/summary.json`, `${cwd}/s.json`].map((path) =>
    JSON.parse(readFileSync(path, "utf8"))
  );
  const lacking = (sample, own) => Object.keys(sample).filter((key) => typeof own[key] !== typeof sample[key]);
  assertEquals([
    lacking(stored, written),
    lacking(stored.destinations.find(({ expected }) => expected), written.destinations[0]),
  ], [[], []]);
  assertEquals([written.version, written.mode, written.complete], [1, "variables", false]);
});
