import { execFileSync } from "node:child_process";
import { chmodSync, existsSync, linkSync, readdirSync, readFileSync, renameSync, symlinkSync } from "node:fs";
import process from "node:process";
import { describe } from "node:test";
import { ROOT } from "../../scripts/runtimes.ts";
import { assert, assertEquals, assertMatch, assertNotMatch } from "../support/assert.ts";
import { test } from "../support/test.ts";
import { answers, ISOLATE, ordinaryUser, outcomes, ROOT_ONLY, UID } from "./ordinary_user.ts";
import { PAGE, site } from "./support.ts";

const LOGIN = 'upstream = "http://u:hunter2@127.0.0.1:1"\n';

/** `underpass run` in the user's project, with a shell in it that runs each line of its input. */
async function inProject(user, flags, command = ["sh"]) {
  const run = [...user.underpass, "run", "--dns", user.dns.address, "--log", "none", ...flags, "--", ...command];
  const running = user.begin(run, {}, { cwd: `${user.home}/project` });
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
    const manual = readFileSync(`${ROOT}docs/run.md`, "utf8");
    const [config] = manual.match(/(?<=```toml\n)[^`]*/);
    const name = ".config/underpass/agent.toml";
    const user = await ordinaryUser(t, {
      [name]: config,
      [`${name}~`]: config,
      ".bashrc": "",
      ".ssh/id": "key",
      ".netrc": "login",
      "project/agent": "#!/bin/sh\nexec sh",
      "tmp/theirs": "",
    });
    chmodSync(`${user.home}/project/agent`, 0o755);
    const words = manual.match(/(?<=^underpass run )--config .*/m)[0].replace("~", user.home).split(" ");
    const { plainPort } = await site(t);
    const agent = await inProject(user, [...words.slice(0, -2), "--allow-private", "127.0.0.1"], words.slice(-1));
    const get = `curl -f --noproxy '*' site.test:${plainPort} | grep '${PAGE}'`;
    const own = ["/tmp", "/var/tmp", "/dev/shm", "$TMPDIR"].map((folder) => `touch ${folder}/own-${plainPort}`);
    assertEquals(
      await agent.ask("git init . && touch made", "cat ~/.bashrc", "script -qc tty /dev/null", ...own),
      "yes ".repeat(7).trim(),
    );
    const forbidden = [
      ["echo x >> ~/.bashrc", "touch ~/new", "ln ~/.bashrc linked", "touch /dev/new", "ls ~/tmp/theirs", get],
      ["cat ~/.ssh/id", "ln -s ~/.netrc link && cat link", "cat /proc/1/root$HOME/.netrc", "mkdir ~/.aws"],
      [`cat ~/${name}`, `cat ~/${name}~`, `echo 'allow = "*"' > ~/${name}`, "mv ~/.config ~/gone"],
      ["unshare -rm sh -c 'mount -o remount,bind,rw ~; touch ~/new'", "unshare -rm sh -c 'umount -l ~; cat ~/.netrc'"],
    ].flat();
    assertEquals(await agent.ask(...forbidden), forbidden.map(() => "no").join(" "));

    replace(user, ".netrc", "new login");
    user.write(".aws/credentials", "key");
    replace(user, name, config.replace("allow = [", `allow = ["site.test:${plainPort}", `));
    await agent.says(/reloaded/);
    assertEquals(await agent.ask(get, "cat ~/.netrc", "cat ~/.aws/credentials", `cat ~/${name}`), "yes no no no");
    agent.child.stdin.end();
    const { stderr } = await agent.ended;
    assertNotMatch(stderr, /warning/);
    assertMatch(stderr, /^site.test:\d+ +denied .* add it to allow in \S+agent.toml$/m);
    assertEquals([readdirSync(`${user.home}/tmp`), existsSync(`/tmp/own-${plainPort}`)], [["theirs"], false]);
    assert(existsSync(`${user.home}/project/made`) && !existsSync(`${user.home}/.gnupg`));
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
        [[...ISOLATE, "--hide", "."], /the command needs/],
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
    const user = await ordinaryUser(t, {
      "project/rules/c.toml": 'allow-file = "allow.txt"',
      "project/rules/allow.txt": "a.test",
      "project/open.txt": "*",
    });
    const agent = await inProject(user, ["--isolate", "--auto-reload", "--config", "rules/c.toml"]);
    replace(user, "project/rules/allow.txt", "localhost:5999");
    await agent.says(/: reloaded/);
    const changes = ["echo '*' >> rules/allow.txt", "touch rules/new", "mv rules gone", "mv ../project ../gone"];
    assertEquals(await agent.ask(...changes, "nc -z 127.0.0.1 5999", "touch beside"), "no no no no yes yes");

    symlinkSync("../open.txt", `${user.home}/project/rules/next`);
    renameSync(`${user.home}/project/rules/next`, `${user.home}/project/rules/allow.txt`);
    await agent.says(/not reloaded.*the command could change/);
    replace(user, "project/rules/c.toml", 'allow-file = "../open.txt"');
    await agent.says(/not reloaded.*another file takes a restart/);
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
