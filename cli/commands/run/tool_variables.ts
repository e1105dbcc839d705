// The environment that brings each tool through the proxy, also one that has a proxy in its own config.

import process from "node:process";
import type { Inside } from "../../isolate/outside/isolated.ts";
import { ownCommand } from "../../system/self.ts";
import { isAmong, without } from "../../system/variables.ts";

type Environment = Record<string, string | undefined>;

/** Exceptions, other proxies and our own logins would all be ways round this proxy. */
const WITHHELD =
  /^(?:(?:no|all|ftp|https?|grpc|no_grpc|pip)_proxy|(?:npm_config|yarn)_(?:https?[_-]|no[_-]?)?proxy|UNDERPASS_(?:UPSTREAM|UPSTREAM_USER|USER|PAC|SUMMARY))$/i;
/** Python's httpx does not start if an address here is in brackets. */
const OWN_LOOPBACK = ["localhost", ".localhost", "127.0.0.1", "127.0.0.0/8", "::1", "0.0.0.0"];
const JAVA_LOOPBACK = ["localhost", "*.localhost", "127.*", "[::1]", "0.0.0.0"];

/** With `inside` the command is isolated: loopback is its own, and ssh needs no help. */
export function commandEnvironment(
  url: string,
  { inside, hidden }: { inside?: Inside; hidden?: string[] },
): Environment {
  const exceptions = inside && [...new Set([...OWN_LOOPBACK, ...inside.ownHosts])].join(",");
  const javaExceptions = inside ? [...new Set([...JAVA_LOOPBACK, ...inside.ownHosts])].join("|") : "";
  const inherited = Object.fromEntries(
    Object.entries(without(process.env, hidden)).filter(([name]) => !WITHHELD.test(name)),
  );
  // Capture needs no tool to be switched over, and one that is would behave differently: it would pass by its mocks.
  const needsSwitches = !inside?.isCaptured;
  const proxies = [
    ["HTTPS_PROXY", "HTTP_PROXY", "https_proxy", "http_proxy"],
    // These tools follow the four above, unless their own config names another proxy.
    ["PIP_PROXY", "npm_config_proxy", "npm_config_https_proxy", "YARN_HTTP_PROXY", "YARN_HTTPS_PROXY"],
    needsSwitches ? ["grpc_proxy"] : [],
  ].flat();
  const hasJavaProxy = /\.proxyHost=/.test(inherited.JAVA_TOOL_OPTIONS ?? "");
  const forGit = withGitSetting(inherited, "http.proxy", url);
  // git does not start with only some of these.
  const skipsGit = ["https_proxy", ...Object.keys(forGit)].some((name) => isAmong(name, hidden));
  return without({
    ...inherited,
    ...Object.fromEntries(proxies.map((name) => [name, url])),
    ...needsSwitches && { NODE_USE_ENV_PROXY: "1" },
    // npm passes over an empty variable, and would take the exceptions in its own config.
    npm_config_noproxy: exceptions ?? "nothing.invalid",
    ...(needsSwitches || hasJavaProxy) && forJava(inherited, new URL(url), javaExceptions),
    ...!skipsGit && forGit,
    ...exceptions ? { NO_PROXY: exceptions, no_proxy: exceptions } : forGitOverSsh(inherited),
  }, hidden);
}

/** Java prints this variable, so no login goes in it. Of two settings, the later holds. */
function forJava({ JAVA_TOOL_OPTIONS: own }: Environment, { hostname, port }: URL, exceptions: string): Environment {
  const settings = ["http", "https"].map((scheme) =>
    `-D${scheme}.proxyHost=${hostname} -D${scheme}.proxyPort=${port || 80}`
  );
  return { JAVA_TOOL_OPTIONS: [own, ...settings, `-Dhttp.nonProxyHosts=${exceptions}`].filter(Boolean).join(" ") };
}

function withGitSetting({ GIT_CONFIG_COUNT }: Environment, key: string, value: string): Environment {
  const count = Number(GIT_CONFIG_COUNT) || 0;
  return {
    GIT_CONFIG_COUNT: String(count + 1),
    [`GIT_CONFIG_KEY_${count}`]: key,
    [`GIT_CONFIG_VALUE_${count}`]: value,
  };
}

/** git gives this to a shell. It hides `core.sshCommand`, which differs by repository and so is read from there. */
function forGitOverSsh({ GIT_SSH_COMMAND, GIT_SSH }: Environment): Environment {
  const ssh = GIT_SSH_COMMAND ||
    `ssh_() { eval "$(git config core.sshCommand || printf %s ${
      shellWord(shellWord(GIT_SSH || "ssh"))
    })" '"$@"'; }; ssh_`;
  // PuTTY's programs take no -o.
  if (/plink|putty/i.test(ssh)) return {};
  const connect = ownCommand(["--allow-net", "--allow-env"]).map(shellWord).join(" ").replaceAll("%", "%%");
  return { GIT_SSH_COMMAND: `${ssh} -o ${shellWord(`ProxyCommand=${connect} connect -- '%h' %p`)}` };
}

function shellWord(text: string): string {
  return /^[\w/.-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`;
}
