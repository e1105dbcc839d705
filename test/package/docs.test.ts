import { chmodSync, existsSync, readdirSync, readFileSync, symlinkSync } from "node:fs";
import http from "node:http";
import { dirname } from "node:path";
import { describe } from "node:test";
import { transformSync } from "esbuild";
import { readArgs } from "../../cli/settings/args.ts";
import { EXPLAIN_FLAGS, FORWARD_FLAGS, RUN_FLAGS, SERVE_FLAGS } from "../../cli/settings/flags.ts";
import { kebab } from "../../core/phrase.ts";
import { BINARIES, commandFor, ROOT } from "../../scripts/runtimes.ts";
import { BROWSER_FLAGS, onPath } from "../interop/support.ts";
import { assert, assertEquals, assertMatch } from "../support/assert.ts";
import { cli, folder } from "../support/processes.ts";
import { listening, origin } from "../support/sockets.ts";
import { test } from "../support/test.ts";
import { pack, projectWith, SLOW, succeeds, TSC } from "./support.ts";

const read = (path) => readFileSync(ROOT + path, "utf8");
const PAGES = [
  "README.md",
  ...readdirSync(`${ROOT}docs`, { recursive: true }).filter((name) => name.endsWith(".md")).map((name) =>
    `docs/${name}`
  ),
];
const ALL_FLAGS = { ...SERVE_FLAGS, ...EXPLAIN_FLAGS, ...FORWARD_FLAGS, ...RUN_FLAGS };
const EXPECTED_LINES = [
  /^banner: SSH-2.0-test$/m,
  /Underpass\r\n\r\nping$/m,
  /^not delivered: destination_ip_prohibited$/m,
  /^refused: .* does not lead to a public address/m,
  /^attached: 403$/m,
  /^ads.example 403$/m,
  /^fetch: 200$/m,
  /^agent: 200$/m,
  /^socket: SSH-2.0-test$/m,
  /^title: Basic dTpw$/m,
];

function blocks(language) {
  const found = PAGES.flatMap((page) =>
    read(page).match(new RegExp(`(?<=^\`\`\`${language}\n)[^]*?(?=^\`\`\`)`, "gm")) ?? []
  );
  assert(found.length > 0);
  return found;
}

describe("the manual", () => {
  test("has examples that type-check and run", async (t) => {
    const { path: cwd, write } = await projectWith(t, (await pack(t)).tarball);
    for (const name of ["playwright-core", "@types"]) {
      symlinkSync(`${ROOT}node_modules/${name}`, `${cwd}/node_modules/${name}`);
    }
    const scripts = blocks("ts").map((code, index) => write(`example${index}.ts`, code));
    const compilerOptions = { strict: true, noEmit: true, module: "nodenext", types: ["node"], skipLibCheck: true };
    write("tsconfig.json", JSON.stringify({ compilerOptions }));
    await succeeds(t, [TSC], { cwd });

    // An upstream that answers for every host itself, so that the examples' names are never looked up.
    const upstream = http.createServer(({ headers }, response) =>
      response.setHeader("Content-Type", "text/html").end(`<title>${headers["proxy-authorization"]}</title>`)
    ).on("connect", ({ url }, socket) => {
      socket.write("HTTP/1.1 200 OK\r\n\r\n");
      if (url.endsWith(":22")) socket.end("SSH-2.0-test");
      else upstream.emit("connection", socket);
    });
    const inside = await origin(t);
    const browser = write("browser", `#!/bin/sh\nexec ${onPath("chromium")} '${BROWSER_FLAGS.join("' '")}' "$@"\n`);
    chmodSync(browser, 0o755);
    const env = {
      HTTPS_PROXY: `http://u:p@127.0.0.1:${await listening(t, upstream)}`,
      WEBHOOK_URL: inside.url,
      CHROMIUM: browser,
    };
    for (const runtime of Object.keys(BINARIES)) {
      let output = "";
      for (const script of scripts) {
        // Node 20 reads neither types nor `await using`.
        const compiled = () =>
          write("compiled.js", transformSync(readFileSync(script, "utf8"), { loader: "ts", target: "node20" }).code);
        output += await succeeds(t, commandFor(runtime, runtime === "node20" ? compiled() : script, ["-A"]), {
          cwd,
          env,
        });
      }
      for (const line of EXPECTED_LINES) assertMatch(output, line, `${runtime}: ${line}\n${output}`);
    }
    assertEquals(inside.peers.all, []);
  }, SLOW);

  test("has config files that are valid, and commands whose flags exist", async (t) => {
    const { write } = folder(t, { "blocked.txt": "", "base.toml": "" });
    for (const config of blocks("toml")) await succeeds(t, cli(["--check", "--config", write("c.toml", config)]));
    const commands = blocks("sh").join("").match(/(?<=^underpass ).*/gm);
    assert(commands.length > 5);
    for (const command of commands) readArgs(command.split(" "), ALL_FLAGS);
  });

  test("lists every flag", () => {
    const flags = Object.keys(ALL_FLAGS).filter((name) => ALL_FLAGS[name].help).map((name) => `--${kebab(name)}`);
    assertEquals(
      flags.filter((flag) =>
        !new RegExp(`${flag}[ \`]`).test(read("docs/reference/cli.md") + read("docs/reference/run.md"))
      ),
      [],
    );
  });

  test("names tests that exist for the draft", () => {
    const files = readdirSync(`${ROOT}test`, { recursive: true }).filter((name) => name.endsWith(".ts"));
    const tests = files.map((name) => read(`test/${name}`)).join("");
    const named = read("docs/reference/protocol.md").match(/^\| §.*/gm).join("").match(/"[^"]+"/g);
    assertEquals([named.length > 15, named.filter((name) => !tests.includes(name))], [true, []]);
  });

  test("has no dead link", () => {
    for (const page of PAGES) {
      for (const [link, file, anchor] of read(page).matchAll(/\]\(([\w./-]*)(?:#([\w-]+))?\)/g)) {
        const target = file ? `${dirname(page)}/${file}` : page;
        assert(existsSync(ROOT + target), `${page}: ${link}`);
        const headings = read(target).match(/(?<=^#+ ).*/gm)?.map((text) =>
          text.toLowerCase().replace(/[^\w -]/g, "").replaceAll(" ", "-")
        );
        assert(!anchor || headings.includes(anchor), `${page}: ${link}`);
      }
    }
  });
});
