import { existsSync, readdirSync, readFileSync, symlinkSync } from "node:fs";
import { dirname } from "node:path";
import process from "node:process";
import { describe } from "node:test";
import { BINARIES, BUNDLE, commandFor, ROOT } from "../../scripts/runtimes.ts";
import { assert, assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { digest, noise } from "../support/peer.ts";
import { folder, LOOPBACK_FLAGS, serving } from "../support/processes.ts";
import { echoOrigin } from "../support/sockets.ts";
import { test } from "../support/test.ts";
import { pack, projectWith, SLOW, succeeds, TSC } from "./support.ts";

const RUNTIMES = { node20: "Node", node24: "Node", deno: "Deno", bun: "Bun" };

/** Valid as JavaScript and as strict TypeScript. */
const program = (entry, target) => `
  import { connect, ProxyError, serve } from "${entry}";
  import { ProxyError as FromCore } from "underpass/core";
  const proxy = await serve({ listen: 0, allow: ["${target}"], onRecord: (record) => console.log(record.bytesUp) });
  const { readable, writable } = await connect("${target}", { proxy: proxy.url });
  await new Response("through").body?.pipeTo(writable);
  const text = await new Response(readable).text();
  await proxy.close();
  console.log(text, ProxyError === FromCore);
`;

async function importCarries(t, { path, write }, runtime, entry) {
  const script = write("main.js", program(entry, (await echoOrigin(t)).target));
  assertEquals(await succeeds(t, commandFor(runtime, script), { cwd: path }), "7\nthrough true\n");
}

/** npx and bunx start the command as a child of theirs, so it gets a process group that the test can end. */
async function commandCarries(t, command, { cwd, on }) {
  const env = { PATH: `${dirname(BINARIES.node20)}:${cwd}/node_modules/.bin:${process.env.PATH}` };
  const proxy = await serving(t, LOOPBACK_FLAGS, { command, cwd, env, group: true });
  await proxy.says(new RegExp(`, with ${on};`));
  const [client] = await proxy.tunnel(await echoOrigin(t));
  client.send(noise(1e6)).then(() => client.end());
  assertEquals(digest(await client.bytes(Infinity)), digest(noise(1e6)));
}

describe("packages", () => {
  test("the tarball is imported and run on every runtime", async (t) => {
    const project = await projectWith(t, (await pack(t)).tarball);
    for (const [runtime, name] of Object.entries(RUNTIMES)) {
      for (const entry of ["underpass", `underpass/${name.toLowerCase()}`]) {
        await importCarries(t, project, runtime, entry);
      }
    }
    const cwd = project.path;
    await commandCarries(t, ["npx", "--no", "--", "underpass"], { cwd, on: "Node" });
    await commandCarries(t, [BINARIES.bun, "x", "--no-install", "underpass"], { cwd, on: "Node" });
    await commandCarries(t, [BINARIES.bun, "x", "--no-install", "--bun", "underpass"], { cwd, on: "Bun" });
    await commandCarries(t, commandFor("deno", "npm:underpass"), { cwd, on: "Deno" });
  }, SLOW);

  test("the tarball's types check in a strict project, without any runtime's types and with Node's", async (t) => {
    const { path: cwd, write } = await projectWith(t, (await pack(t)).tarball);
    for (const entry of ["", "node", "deno", "bun"]) {
      write(`use${entry}.ts`, program(`underpass${entry && "/"}${entry}`, "a.test:1"));
    }
    write(
      "optional.ts",
      `import { connect, serve } from "underpass";
      serve({ allow: undefined, upstream: new URL("http://a.test"), decide: () => ({ tag: null }), users: { a: { deny: undefined } } });
      connect("a.test:1", { proxy: new URL("http://a.test"), signal: undefined }).then(({ headers }) => headers.get("a"));`,
    );
    write(
      "others.ts",
      `import "underpass/cli";
      import { createProxy } from "underpass/core";
      import { createClient } from "underpass/client";
      await using client = await createClient({ maxBodySize: "1MB" });
      console.log(createProxy, (await client.fetch("http://a.test")).status, client.agent);`,
    );
    write("misuse.ts", 'import { serve } from "underpass";\n// @ts-expect-error: no such option\nserve({ alow: [] });');
    const compilerOptions = {
      strict: true,
      exactOptionalPropertyTypes: true,
      noEmit: true,
      module: "nodenext",
      target: "es2022",
      types: [],
      skipLibCheck: false,
    };
    write("tsconfig.json", JSON.stringify({ compilerOptions }));
    await succeeds(t, [TSC], { cwd });

    symlinkSync(`${ROOT}node_modules/@types`, `${cwd}/node_modules/@types`);
    write(
      "with_node.ts",
      `import type { Agent } from "node:https";
      import type { Socket } from "node:net";
      import { createClient } from "underpass/client";
      import { createServer } from "node:https";
      import { createProxy } from "underpass";
      const proxy = createProxy({ users: { a: { password: "x", allowFile: "path" } } });
      proxy.attach(createServer().on("secureConnection", (socket) => proxy.handle(socket)));
      const { agent, socket } = await createClient();
      export const both: [Agent, Socket] = [agent, await socket("a.test:1")];
      // @ts-expect-error: it is not \`any\`
      export const wrong: string = agent;`,
    );
    await succeeds(t, [TSC], { cwd });
  }, SLOW);

  test("a user's ES bundle starts on every runtime, with the manual's flag if it has the client", async (t) => {
    const { path: cwd, write } = await projectWith(t, (await pack(t)).tarball);
    const [, banner] = /--banner:js="(.*)"/.exec(readFileSync(`${ROOT}docs/reference/client.md`, "utf8"));
    for (
      const [source, flags] of [
        ['import { serve } from "underpass"; await (await serve({ listen: 0 })).close();', []],
        ['import { createClient } from "underpass/client"; await createClient();', [`--banner:js=${banner}`]],
      ]
    ) {
      const bundle = folder(t).write("out.mjs", "");
      const esbuild = [`${ROOT}node_modules/.bin/esbuild`, "--bundle", "--platform=node", "--format=esm"];
      await succeeds(t, [...esbuild, ...flags, `--outfile=${bundle}`, write("main.js", source)], { cwd });
      for (const runtime of Object.keys(RUNTIMES)) await succeeds(t, commandFor(runtime, bundle, ["-A"]));
    }
  }, SLOW);

  test("the tarball is clean, and holds only the build and its source", async (t) => {
    const { tarball, files } = await pack(t);
    assertEquals(
      files.filter((file) => !/^(?:(?:dist|bin|adapters|cli|core|library)\/(?!.*(?:test|bench))|\w+\.ts$)/.test(file))
        .sort(),
      [
        "LICENSE",
        "README.md",
        "package.json",
      ],
    );
    await succeeds(t, [`${ROOT}node_modules/.bin/publint`, "run", "--strict", tarball]);
    await succeeds(t, [`${ROOT}node_modules/.bin/attw`, "--profile", "esm-only", "--no-definitely-typed", tarball]);
  }, SLOW);

  test("installing from git gives a command and an import", async (t) => {
    const project = await projectWith(t, `git+file://${ROOT}`);
    await importCarries(t, project, "node20", "underpass");
    await commandCarries(t, [`${project.path}/node_modules/.bin/underpass`], { cwd: project.path, on: "Node" });
  }, SLOW);

  test("Bun's install from git, which builds nothing, gives a command and an import", async (t) => {
    const project = folder(t, { "package.json": '{ "type": "module" }' });
    const cwd = project.path;
    await succeeds(t, [BINARIES.bun, "add", `git+file://${ROOT}`], { cwd });
    assert(!existsSync(`${cwd}/node_modules/underpass/dist`));
    for (const entry of ["underpass", "underpass/bun"]) await importCarries(t, project, "bun", entry);
    symlinkSync(BINARIES.bun, `${cwd}/node_modules/.bin/bun`);
    for (const flags of [[], ["--bun"]]) {
      await commandCarries(t, [BINARIES.bun, "x", "--no-install", ...flags, "underpass"], { cwd, on: "Bun" });
    }
  }, SLOW);

  test("declares every package that the source imports", () => {
    const { dependencies, peerDependencies } = JSON.parse(readFileSync(`${ROOT}package.json`, "utf8"));
    const imported = ["adapters", "cli", "core", "library"].flatMap((part) =>
      readdirSync(ROOT + part, { recursive: true }).filter((name) => name.endsWith(".ts")).flatMap((name) =>
        readFileSync(`${ROOT}${part}/${name}`, "utf8").match(
          /(?<=(?:\bfrom |import\()")(?:@[\w-]+\/)?[a-z][\w.-]*(?=["/])/g,
        ) ?? []
      )
    );
    assertEquals(
      [...new Set(imported)].filter((name) => !(name in peerDependencies)).sort(),
      Object.keys(dependencies),
    );
  });

  test("the one file serves alone in an empty folder, and carries its licences", async (t) => {
    const text = readFileSync(BUNDLE, "utf8");
    const { path: cwd } = folder(t, { "underpass.mjs": text });
    for (const [runtime, on] of Object.entries(RUNTIMES)) {
      await commandCarries(t, commandFor(runtime, "underpass.mjs"), { cwd, on });
    }
    for (const name of ["underpass", "ipaddr.js", "smol-toml", "bcryptjs", "dns-packet"]) {
      assertMatch(text.slice(0, text.indexOf("*/")), new RegExp(`^${name} [\\d.]+\n[^]{0,200}Copyright`, "m"));
    }
  }, SLOW);

  test(
    "JSR's dry run passes",
    (t) => succeeds(t, [BINARIES.deno, "publish", "--dry-run", "--allow-dirty"], { cwd: ROOT }),
    SLOW,
  );

  test("importing the library has no side effects, and loads nothing of the CLI", async (t) => {
    const probe = `
      import process from "node:process";
      import { deepEqual } from "node:assert/strict";
      const isHandle = (name) => !name.includes("Req");
      const state = () => [Reflect.ownKeys(globalThis), process.eventNames(), process.getActiveResourcesInfo().filter(isHandle)];
      // A runtime adds to the globals itself as it loads its own modules, and Deno at its first npm package.
      await import("ipaddr.js");
      for (const name of ["http", "https", "http2", "tls"]) await import("node:" + name);
      const before = state();
      for (const entry of ["", "/core", "/node", "/deno", "/bun", "/client"]) await import("underpass" + entry);
      deepEqual(state(), before);`;
    const { path: cwd, write } = await projectWith(t, (await pack(t)).tarball);
    for (const runtime of Object.keys(RUNTIMES)) {
      assertEquals(await succeeds(t, commandFor(runtime, write("probe.mjs", probe), ["-A"]), { cwd }), "");
    }
    // With no permission at all, Deno fails on any look at the environment, a file or the network.
    await succeeds(t, commandFor("deno", "mod.ts", []), { cwd: ROOT });
    const graph = await succeeds(t, [BINARIES.deno, "info", "mod.ts"], { cwd: ROOT });
    assert(graph.includes("core/pipeline/pipeline.ts"));
    assertNotMatch(graph, /\/cli\/|smol-toml|bcrypt|undici@/);
  });
});
