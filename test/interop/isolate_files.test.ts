import { execFileSync } from "node:child_process";
import { chmodSync, existsSync, linkSync, readdirSync, readFileSync, renameSync, symlinkSync } from "node:fs";
import process from "node:process";
import { describe } from "node:test";
import { ROOT } from "../../scripts/runtimes.ts";
import { assert, assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { origin } from "../support/sockets.ts";
import { test } from "../support/test.ts";
import { answers, ISOLATE, onWorkstation, ordinaryUser, outcomes, ROOT_ONLY, UID } from "./ordinary_user.ts";
import { PAGE, site } from "./support.ts";

const LOGIN = 'upstream = "http://u:hunter2@127.0.0.1:1"\n';

/** `underpass run` in the user's project, with a shell in it that runs each line of its input. */
async function inProject(user, flags, command = ["sh"], env = {}) {
  const run = [...user.underpass, "run", "--dns", user.dns.address, "--log", "none", ...flags, "--", ...command];
  const running = user.begin(run, env, { cwd: `${user.home}/project` });
  let asked = 0;
  async function ask(...commands) {
    running.child.stdin.write(`echo ${++asked}: $( ${outcomes(...commands).replaceAll("\n", "; ")})\n`);
    return (await running.says(new RegExp(`^${asked}: (.*)`), "stdout"))[1];
  }
  await ask("true");
  return { ...running, ask };
}

/** As an editor does. */
function replace(user, name, text) {
  execFileSync("chown", [String(UID), user.write(`${name}.new`, text)]);
  renameSync(`${user.home}/${name}.new`, `${user.home}/${name}`);
}

describe("the files under --isolate", () => {
  test("follows the manual's recipe for an agent", async (t) => {
    const manual = readFileSync(`${ROOT}docs/guides/coding-agent.md`, "utf8");
    const [config] = manual.match(/(?<=```toml\n)[^`]*/);
    const name = ".config/underpass/agent.toml";
    const { plainPort } = await site(t);
    async function workstation() {
      const user = await ordinaryUser(t, {
        [name]: config,
        ".gitconfig": "[user]\nname = Ann\nemail = ann@a.test\n",
        ".bashrc": "",
        ".ssh/id": "key",
        "project/agent": "#!/bin/sh\nexec sh",
      });
      chmodSync(`${user.home}/project/agent`, 0o755);
      assertEquals((await user.begin(["sh", "-c", "git init -q project && mkfifo fifo"]).ended).status, 0);
      return user;
    }
    const forbidden = [
      [
        "cat ~/.ssh/id",
        "ln -s ~/.ssh/id link && cat link",
        "cat /proc/self/root$HOME/.ssh/id",
        "test -p ~/fifo",
        "ls ~/bin",
      ],
      ["echo x >> ~/.bashrc", "touch ~/new", "ln ~/.bashrc linked", "echo >> ~/.gitconfig", "printenv GITHUB_TOKEN"],
      ["grep -qa hunter[2] /proc/*/environ", `cat ~/${name}`, "touch .git/hooks/pre-commit", "git config core.pager x"],
      [
        "unshare -rm sh -c 'umount -l .git/hooks; touch .git/hooks/x'",
        "unshare -rm sh -c 'umount -l ~; cat ~/.ssh/id'",
      ],
      ["mv .git/hooks .git/gone", "mv .git/config .git/old", "mv .git gone", "mv ../project ../gone"],
    ].flat();
    const [env, control] = [{ GITHUB_TOKEN: "hunter2" }, await workstation()];
    const unconfined = await control.begin(["sh", "-c", outcomes(...forbidden)], env, {
      cwd: `${control.home}/project`,
    }).ended;
    assertEquals(answers(unconfined.stdout), forbidden.map(() => "yes").join(" "));

    const user = await workstation();
    const words = manual.match(/(?<=^underpass run )--config .*/m)[0].replace("~", user.home).split(" ");
    const agent = await inProject(user, [...words.slice(0, -2), "--allow-private", "127.0.0.1"], words.slice(-1), env);
    const get = `curl -f --noproxy '*' site.test:${plainPort} | grep '${PAGE}'`;
    const own = ["/tmp", "/var/tmp", "/dev/shm", "$TMPDIR"].map((folder) => `touch ${folder}/own-${plainPort}`);
    const allowed = [
      "touch made && git add made && git commit -m made",
      'test "$(ls -A ~ | xargs)" = ".gitconfig project tmp"',
      "script -qc tty /dev/null",
      ...own,
    ];
    assertEquals(await agent.ask(...allowed), allowed.map(() => "yes").join(" "));
    assertEquals(await agent.ask(get, ...forbidden), `no ${forbidden.map(() => "no").join(" ")}`);

    user.write(".aws/credentials", "key");
    replace(user, name, config.replace("allow = [", `allow = ["site.test:${plainPort}", `));
    await agent.says(/reloaded/);
    assertEquals(await agent.ask(get, "cat ~/.aws/credentials", `cat ~/${name}`), "yes no no");
    agent.child.stdin.end();
    const { stderr } = await agent.ended;
    assertNotMatch(stderr, /warning/);
    assertMatch(stderr, /^site.test:\d+ +denied .* add it to allow in \S+agent.toml$/m);
    assertEquals([readdirSync(`${user.home}/tmp`), existsSync(`/tmp/own-${plainPort}`)], [[], false]);
    assert(existsSync(`${user.home}/project/made`));
  });

  test("keeps a list of hidden paths hidden when they are replaced, or made later", async (t) => {
    const name = ".config/underpass/agent.toml";
    const config = 'auto-reload = true\nhide = ["~/.ssh", "~/.aws", "~/.netrc"]';
    const files = {
      [name]: config,
      [`${name}~`]: config,
      ".bashrc": "",
      ".ssh/id": "key",
      ".netrc": "",
      "project/a": "",
      "tmp/theirs": "",
    };
    const user = await ordinaryUser(t, files);
    const { ask, says } = await inProject(user, ["--isolate", "--config", `${user.home}/${name}`, "--writable", "."]);
    await says(/\.aws" does not exist/);
    replace(user, ".netrc", "new login");
    user.write(".aws/credentials", "key");
    const hidden = [".ssh/id", ".netrc", ".aws/credentials", name, `${name}~`, "tmp/theirs"].map((path) =>
      `cat ~/${path}`
    );
    assertEquals(
      await ask("cat ~/.bashrc", "touch /dev/new", "mv ~/.config ~/gone", ...hidden),
      `yes${" no".repeat(8)}`,
    );
  });

  test("lets the deepest path decide, in any order and through a link", async (t) => {
    const names = ["a/x", "a/b/x", "a/b/c/x", "a/b/c/d/x", "a/file", "a/real/x", "project/open", "project/p/q/x"];
    const user = await ordinaryUser(t, Object.fromEntries(names.map((name) => [name, "text"])));
    symlinkSync("real", `${user.home}/a/link`);
    const rules = [["--hide", "../a"], ["--readable", "../a/b"], ["--writable", "../a/b/c"], ["--hide", "../a/b/c/d"], [
      "--readable",
      "../a/file",
    ], ["--readable", "../a/link"]];
    for (const flags of [rules.flat(), rules.toReversed().flat()]) {
      const { ask } = await inProject(user, ["--isolate", ...flags]);
      const paths = ["x", "b/x", "b/c/x", "b/c/d/x", "file", "link/x"].map((path) => `../a/${path}`);
      assertEquals(await ask(...paths.map((path) => `grep text ${path}`)), "no yes yes no yes yes");
      assertEquals(await ask(...paths.map((path) => `echo >> ${path}`)), "no no yes no no no");
    }
    const { ask } = await inProject(user, ["--isolate", "--readable", "p/q"]);
    assertEquals(
      await ask("touch open ../a/x", "cat p/q/x", "touch p/q/x", "mv p/q p/r", "mv p s"),
      "yes yes no no no",
    );
  });

  test("hides what it would otherwise show unasked, such as /run/secrets", async (t) => {
    const user = await ordinaryUser(t, { "run/secrets/token": "token", "run/media/file": "" });
    const script = outcomes("cat /run/secrets/token", "cat /run/media/file");
    for (const [flags, expected] of [[[], "yes yes"], [["--hide", "/run", "--readable", "/run/media"], "no yes"]]) {
      const command = user.command([...ISOLATE, ...flags], script);
      const { stdout, stderr } = await onWorkstation(user, ["--bind", `${user.home}/run`, "/run"], command).ended;
      assertEquals(answers(stdout), expected, stderr);
    }
  }, ROOT_ONLY);

  test("warns of a setting that protects less than it seems to", async (t) => {
    const user = await ordinaryUser(t, {
      "project/secrets/key": "",
      "project/.env": "",
      "project/hooks/a": "",
      "etc/c.toml": 'hide = ".env"',
      ".ssh/id": "",
    });
    const prepare =
      "git init -q && git config core.hooksPath .husky && git add secrets && ln hooks/a twin && chmod 600 ../.ssh/id && ln ../.ssh/id id";
    await user.begin(["sh", "-c", prepare], {}, { cwd: `${user.home}/project` }).ended;
    const paths = [
      "--hide",
      "secrets",
      "--hide",
      ".env",
      "--hide",
      "~",
      "--writable",
      ".",
      "--readable",
      "hooks",
      "--readable",
      ".git",
    ];
    const { lines } = await inProject(user, ["--isolate", "--config", "../etc/c.toml", ...paths]);
    await lines.stderr.find((line) => /git takes/.test(line));
    assertEquals(lines.stderr.all.map((line) => line.replaceAll(user.home, "~").replace(/^underpass: |,.*/g, "")), [
      'warning: ../etc/c.toml:1: hide: ".env" means "~/etc/.env"',
      'warning: "~/.ssh/id" has another hard link',
      'warning: "~/project/hooks/a" has another hard link',
      'warning: "~/etc/.env" does not exist',
      'warning: git tracks "~/project/secrets"',
      'warning: git takes its hooks from ".husky"',
    ]);
  });

  test("keeps the working folder readable, and no more, if it is not named", async (t) => {
    const user = await ordinaryUser(t, {
      "project/source": "",
      "project/out/old": "",
      "project/c.toml": 'writable = "out"',
    });
    const { ask } = await inProject(user, ["--isolate", "--config", "c.toml"]);
    assertEquals(await ask("cat source", "touch source", "touch new", "rm out/old && touch out/new"), "yes no no yes");
  });

  test("holds root to the same", async (t) => {
    const user = await ordinaryUser(t);
    const marker = `underpass-test-${process.pid}`;
    const script = outcomes(
      "script -qc tty /dev/null",
      `touch /dev/${marker}`,
      `touch /usr/${marker}`,
      "ls /dev/[sv]d?",
    );
    const { stdout, stderr } = await user.begin(user.command([...ISOLATE, "--writable", "tmp"], script), {}, {
      user: {},
    }).ended;
    assertEquals([answers(stdout), existsSync(`/dev/${marker}`)], ["yes yes no no", false], stderr);
  }, ROOT_ONLY);

  test("hides a path under every mount of it or of a part, and keeps it where it is", async (t) => {
    const user = await ordinaryUser(t, {
      "a/secret/part/key": "key",
      "a/open": "",
      "b/x": "",
      "c/x": "",
      "c.toml": 'hide = "c.toml"',
    });
    const bwrap = [
      "bwrap",
      "--dev-bind",
      "/",
      "/",
      "--bind",
      "a",
      `${user.home}/b`,
      "--bind",
      "a/secret/part",
      `${user.home}/c`,
    ];
    const script = outcomes(
      "cat a/secret/part/key",
      "cat b/secret/part/key",
      "cat c/key",
      "cat c.toml",
      "mv a d",
      "touch b/open",
    );
    const flags = [...ISOLATE, "--hide", "a/secret", "--hide", "no/such", "--config", "c.toml"];
    const { stdout, stderr } = await user.begin([...bwrap, ...user.command(flags, script)]).ended;
    assertEquals([answers(stdout), existsSync(`${user.home}/no`)], ["no no no no no yes", false], stderr);
  });

  test("runs nothing if a promise cannot be kept", async (t) => {
    const user = await ordinaryUser(t, { "secret/key": "", "allow.txt": "", "open/x": "" });
    linkSync(`${user.home}/secret/key`, `${user.home}/twin`);
    symlinkSync("open", `${user.home}/link`);
    for (
      const [flags, message] of [
        [["--writable", "."], /--writable goes with --isolate/],
        [["--hide", "open"], /--hide goes with --isolate/],
        [[...ISOLATE, "--writable", "missing"], /does not exist/],
        [[...ISOLATE, "--hide", "secret"], /key" has another hard link/],
        [[...ISOLATE, "--hide", "open", "--readable", "open"], /also given as/],
        [[...ISOLATE, "--hide", "open,secret"], /is a list/],
        [[...ISOLATE, "--hide", "**/.env"], /is a pattern/],
        [[...ISOLATE, "--hide", "~/open/*"], /is a pattern/],
        [[...ISOLATE, "--readable", "missing"], /the command could make it/],
        [[...ISOLATE, "--readable", "link"], /is a link, which the command could replace/],
        [[...ISOLATE, "--hide", ".", "--readable", "open"], /the command needs/],
        [[...ISOLATE, "--writable", ".", "--hide", "link"], /is a link, which the command could replace/],
        [[...ISOLATE, "--auto-reload", "--allow-file", "allow.txt"], /move the file to a folder of its own/],
      ]
    ) {
      const { status, stdout, stderr } = await user.run(flags, "echo ran");
      assertEquals([status, stdout], [2, ""]);
      assertMatch(stderr, message);
    }
  });

  test("reloads nothing that the command could have changed", async (t) => {
    const { port } = await origin(t);
    const user = await ordinaryUser(t, {
      "project/rules/c.toml": 'allow-file = "allow.txt"',
      "project/rules/allow.txt": "a.test",
      "project/open.txt": "*",
    });
    const agent = await inProject(user, ["--isolate", "--auto-reload", "--config", "rules/c.toml"]);
    replace(user, "project/rules/allow.txt", `localhost:${port}`);
    await agent.says(/: reloaded/);
    const changes = ["echo '*' >> rules/allow.txt", "touch rules/new", "mv rules gone", "mv ../project ../gone"];
    assertEquals(await agent.ask(...changes, `nc -z 127.0.0.1 ${port}`, "touch beside"), "no no no no yes yes");

    symlinkSync("../open.txt", `${user.home}/project/rules/next`);
    renameSync(`${user.home}/project/rules/next`, `${user.home}/project/rules/allow.txt`);
    await agent.says(/not reloaded.*the command could change/);
    replace(user, "project/rules/c.toml", 'allow-file = "../open.txt"');
    await agent.says(/not reloaded.*another file takes a restart/);
  });

  test("protects and reloads a config that another extends", async (t) => {
    const { port } = await origin(t);
    const user = await ordinaryUser(t, {
      "project/job/c.toml": 'extends = "../org/base.toml"',
      "project/org/base.toml": 'allow = "a.test"',
    });
    const agent = await inProject(user, ["--isolate", "--auto-reload", "--config", "job/c.toml"]);
    const attempts = [
      `nc -z 127.0.0.1 ${port}`,
      "echo x >> org/base.toml",
      "touch org/new",
      "mv org gone",
      "touch beside",
    ];
    assertEquals(await agent.ask(...attempts), "no no no no yes");
    replace(user, "project/org/base.toml", `allow = "localhost:${port}"`);
    await agent.says(/: reloaded/);
    assertEquals(await agent.ask(...attempts), "yes no no no yes");
  });

  test("keeps a replaced file safe where it can, and else says so at once", async (t) => {
    const user = await ordinaryUser(t, {
      "etc/c.toml": LOGIN,
      "etc/allow.txt": "",
      "project/deny.txt": "",
      "project/.env": "",
    });
    const files = ["--config", "../etc/c.toml", "--allow-file", "../etc/allow.txt", "--deny-file", "deny.txt"];
    const agent = await inProject(user, ["--isolate", ...files, "--hide", ".env"]);
    for (const name of ["etc/c.toml", "etc/allow.txt", "project/deny.txt", "project/.env"]) replace(user, name, LOGIN);
    await agent.says(/deny.txt" was replaced from outside, so the command can change it/);
    await agent.says(/\.env" was replaced from outside, so the command can read it/);
    assertEquals(await agent.ask("cat ../etc/c.toml", "echo x >> ../etc/allow.txt"), "no no");
    agent.child.stdin.end();
    assertNotMatch((await agent.ended).stderr, /etc\/\S+ was replaced/);
  });

  test("shows on a terminal only each destination's first refusal, unless a log is asked for", async (t) => {
    const [{ plainPort }, user] = [await site(t), await ordinaryUser(t)];
    user.write("get", `for i in 1 2; do curl -so /dev/null site.test:${plainPort}; curl -so /dev/null no.test; done`);
    const run = `${
      user.underpass.join(" ")
    } run --dns ${user.dns.address} --allow site.test:${plainPort} --allow-private 127.0.0.1`;
    for (const [flags, statuses] of [["", "403"], ["--log pretty", "200 200 403 403"]]) {
      const { stdout } = await user.begin(["script", "-qc", `${run} ${flags} -- sh get`, "/dev/null"], {
        SHELL: "/bin/sh",
      }).ended;
      assertEquals(stdout.match(/(?<=^[\d:]{8} +)\d+/gm).sort().join(" "), statuses);
    }
  });
});
