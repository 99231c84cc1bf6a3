// Runs fairlag on the router. acl.json lists each command line that the pages may use.

/** @import { Files } from "./luci" */

const PROGRAM = "/usr/bin/fairlag";

/**
 * Gives what is wrong with the settings, if anything.
 * @param {Files} files
 */
export async function check(files) {
  const words = ["gateway", "--config", "/etc/config/fairlag", "--check"];
  const { code, stderr } = await files.exec(PROGRAM, words);
  return code === 0 ? null : (stderr ?? "").replace(/^fairlag: /, "");
}

/**
 * Gives a command's JSON document. A day's games can be more than ubus carries, so this goes by CGI.
 * @param {Files} files
 * @param {"status" | "devices" | "games"} command
 */
export async function ask(files, command) {
  const text = await files.exec_direct(PROGRAM, [command, "--json"], "text");
  if (!text) throw new Error(_("The gateway does not answer."));
  return JSON.parse(text);
}
