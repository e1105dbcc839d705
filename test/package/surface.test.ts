import { readFileSync } from "node:fs";
import { describe } from "node:test";
import { CONNECT_FLAGS, EXPLAIN_FLAGS, FORWARD_FLAGS, RUN_FLAGS, SERVE_FLAGS } from "../../cli/settings/flags.ts";
import { HELP } from "../../cli/settings/help.ts";
import { VERSION } from "../../cli/version.ts";
import { createClient } from "../../client.ts";
import { USER_SETTINGS } from "../../core/options/settings.ts";
import { kebab } from "../../core/phrase.ts";
import { serve } from "../../mod.ts";
import { BINARIES, ROOT } from "../../scripts/runtimes.ts";
import { assertEquals } from "../support/assert.ts";
import { test } from "../support/test.ts";
import { succeeds } from "./support.ts";

const read = (path) => readFileSync(ROOT + path, "utf8");
const [npm, jsr] = ["package.json", "deno.json"].map((path) => JSON.parse(read(path)));

/** The members that an interface declares itself. */
function members(path, name) {
  const body = new RegExp(`interface ${name}\\b[^{]*\\{([^]*?)^\\}`, "m").exec(read(path))[1];
  return [...body.matchAll(/^ {2}(?:readonly )?(\w+)\??[:(]/gm)].map(([, member]) => member);
}

function flags(table) {
  return Object.entries(table).map(([name, setting]) => kebab(name) + (setting.default ? `=${setting.default}` : ""));
}

describe("the public surface", () => {
  test("npm and JSR agree on the version and the entry points", () => {
    assertEquals([jsr.version, VERSION], [npm.version, npm.version]);
    const built = (source) =>
      source === "./cli/main.ts" ? "./dist/underpass.js" : source.replace(/^\.(.*)\.ts$/, "./dist/lib$1.js");
    assertEquals(
      Object.entries(npm.exports).map(([entry, paths]) => [entry, paths.default]),
      Object.entries(jsr.exports).map(([entry, source]) => [entry, built(source)]),
    );
  });

  test("matches its snapshot", async (t) => {
    const exports = {};
    for (const [entry, source] of Object.entries(jsr.exports)) {
      const { nodes } = JSON.parse(await succeeds(t, [BINARIES.deno, "doc", "--json", source], { cwd: ROOT }));
      exports[entry] = (Object.values(nodes)[0].symbols ?? []).map(({ name }) => name).sort();
    }
    const proxy = await serve({ listen: 0, admin: 0 });
    t.defer(() => proxy.close());
    const metrics = await (await fetch(`${proxy.adminUrl}/metrics`)).text();
    const types = "core/options/types.ts";
    const surface = {
      exports,
      commands: Object.keys(HELP),
      flags: flags(SERVE_FLAGS),
      runFlags: flags(RUN_FLAGS),
      explainFlags: flags(EXPLAIN_FLAGS),
      connectFlags: flags(CONNECT_FLAGS),
      forwardFlags: flags(FORWARD_FLAGS),
      userKeys: flags(USER_SETTINGS),
      options: ["ServeOptions", "ProxyOptions", "ClientLimits"].flatMap((name) => members(types, name)),
      connectOptions: members("core/connect.ts", "ConnectOptions"),
      clientOptions: members("library/client/types.ts", "ClientOptions"),
      client: Object.keys(await createClient()),
      server: Object.keys(proxy),
      request: members(types, "RequestInfo"),
      record: members(types, "ProxyRecord"),
      metrics: metrics.match(/(?<=^# TYPE ).*/gm),
    };
    assertEquals(surface, JSON.parse(read("test/package/surface.json")));
  });
});
