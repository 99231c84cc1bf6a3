// The form for /etc/config/fairlag. The gateway checks each value again when it reloads.

/** @import { Device } from "./documents" */
/** @import { Files, Form, FormMap, Option, Section } from "./luci" */

import { ask } from "./command.js";

const RATE = String.raw`\d+(\.\d+)?\s*[a-z/]+`;
const ONE_RATE = new RegExp(`^(${RATE})?$`, "i");
const CAPACITY = new RegExp(String.raw`^(auto|off|${RATE}(\s*\.\.\s*${RATE})?)?$`, "i");

/** @param {RegExp} pattern */
function rate(pattern) {
  /** @type {Option["validate"]} */
  const validate = (_section, value) =>
    pattern.test(value.trim()) || _("Give a rate with its unit, such as 100mbit");
  return { validate };
}

/**
 * @param {Option} option
 * @param {Partial<Option>} properties
 * @param {string[]} choices
 */
function set(option, properties, choices = []) {
  for (const choice of choices) option.value(choice);
  return Object.assign(option, properties);
}

/**
 * @param {Form} form
 * @param {Section} section
 * @param {string[]} interfaces
 */
function addGeneral({ Flag, Value, DynamicList }, section, interfaces) {
  section.tab("general", _("General"));
  const add = section.taboption.bind(section, "general");
  set(add(Flag, "enabled", _("Enable")), { rmempty: false });
  set(add(DynamicList, "lan", _("LAN"), _("The devices that face the home.")), {}, interfaces);
  const wan = _("The internet links, if not those that the routes lead to.");
  set(add(DynamicList, "wan", _("WAN"), wan), {}, interfaces);
  const help = _("The link's true rate, a range such as 10mbit..80mbit, auto, or off.");
  const capacity = { ...rate(CAPACITY), placeholder: "auto" };
  set(add(Value, "down", _("Download"), help), capacity);
  set(add(Value, "up", _("Upload")), capacity);
}

/**
 * @param {Form} form
 * @param {Section} section
 */
function addLinkLayer({ Flag, Value }, section) {
  section.tab("link", _("Link layer"));
  const add = section.taboption.bind(section, "link");
  const help = _("Bytes added to each Ethernet frame: 4 on cable, 20 on VDSL with PPPoE.");
  set(add(Value, "overhead", _("Overhead"), help), {
    datatype: "range(-78,256)",
    placeholder: "0",
  });
  set(add(Value, "mpu", _("Least frame size")), { datatype: "range(0,256)", placeholder: "0" });
  add(Flag, "atm", _("ADSL (ATM cells)"));
  add(Flag, "ptm", _("VDSL2 (PTM)"));
  add(Flag, "wash", _("Clear the ISP's DSCP marks"));
}

/**
 * @param {Form} form
 * @param {Section} section
 */
function addAdvanced({ Flag, Value, ListValue, DynamicList }, section) {
  section.tab("advanced", _("Advanced"));
  const add = section.taboption.bind(section, "advanced");
  const shared = _("Treat the LAN as one medium, as on an access point.");
  set(add(Value, "shared", _("Shared capacity"), shared), rate(CAPACITY));
  add(Flag, "no_shape", _("Put no scheduler on the uplink"));
  add(Flag, "tune_wifi", _("Shorten Wi-Fi's retries and queues"));
  add(Flag, "no_mark", _("Do not mark games for Wi-Fi's voice queue"));
  const local = _("Prefixes that are not behind the internet link, such as a VPN's.");
  set(add(DynamicList, "local", _("Local prefixes"), local), { datatype: "ipaddr" });
  // The default is left unwritten, since a change of this option restarts the gateway.
  const hook = add(ListValue, "hook", _("Hook"));
  hook.value("", "auto");
  set(hook, {}, ["xdp", "tc"]);
  set(add(Value, "max_flows", _("Flow table size")), { datatype: "range(1,16777216)" });
  add(Value, "web", _("Web page address"), _("Such as 192.168.1.1:8080. It has no login."));
  add(DynamicList, "web_host", _("Web page names"), _("Such as openwrt.lan."));
  add(Value, "metrics", _("Metrics address"), _("Such as 127.0.0.1:9464."));
  add(Flag, "verbose", _("Log diagnostics"));
}

/**
 * A table with a row for each section of a type.
 * @param {Form} form
 * @param {FormMap} map
 * @param {[type: string, title: string, help: string]} words
 */
function grid({ GridSection, Flag, Value }, map, ...words) {
  const section = map.section(GridSection, ...words);
  Object.assign(section, {
    addremove: true,
    anonymous: true,
    sortable: true,
    nodescriptions: true,
  });
  set(section.option(Flag, "enabled", _("Enable")), { default: "1", editable: true });
  set(section.option(Value, "name", _("Name")), { rmempty: words[0] !== "group" });
  return section;
}

/**
 * @param {Option} option
 * @param {Device[]} devices
 */
function offerMacs(option, devices) {
  // A device names itself, and LuCI would take a string for markup.
  for (const { mac, name } of devices) {
    if (mac) option.value(mac, E("span", {}, [`${mac} (${name})`]));
  }
  option.datatype = "macaddr";
}

/**
 * @param {Form} form
 * @param {Section} section
 * @param {Device[]} devices
 */
function addTerms({ Value, DynamicList }, section, devices) {
  offerMacs(section.option(DynamicList, "mac", _("MAC addresses")), devices);
  set(section.option(DynamicList, "address", _("IP addresses")), { datatype: "ipaddr" });
  set(section.option(Value, "weight", _("Weight")), {
    datatype: "range(0.01,100)",
    placeholder: "1",
  });
  set(section.option(Value, "cap_down", _("Cap down")), rate(ONE_RATE));
  set(section.option(Value, "cap_up", _("Cap up")), rate(ONE_RATE));
  const detail = { ...rate(ONE_RATE), modalonly: true };
  set(section.option(Value, "guarantee_down", _("Guarantee down")), detail);
  set(section.option(Value, "guarantee_up", _("Guarantee up")), detail);
}

/**
 * @param {Form} form
 * @param {Section} section
 * @param {Device[]} devices
 */
function addConditions({ Value, ListValue, DynamicList }, section, devices) {
  const classes = ["game", "video", "bulk-udp", "tcp", "other"];
  set(section.option(ListValue, "class", _("Class")), { rmempty: false }, classes);
  offerMacs(section.option(Value, "mac", _("MAC address")), devices);
  set(section.option(Value, "address", _("IP address")), { datatype: "ipaddr" });
  set(section.option(Value, "protocol", _("Protocol")), {}, ["udp", "tcp"]);
  set(section.option(DynamicList, "port", _("Ports")), { datatype: "portrange" });
  set(section.option(Value, "dscp", "DSCP"), { modalonly: true }, ["EF", "CS4", "AF41"]);
}

/**
 * @param {Form} form
 * @param {Files} files
 */
export async function render(form, files) {
  const [interfaces, { devices }] = await Promise.all([
    files.list("/sys/class/net").catch(() => []),
    ask(files, "devices").catch(() => ({ devices: [] })),
  ]);
  const summary = _("Keeps downloads and uploads from queueing in front of games.");
  const map = new form.Map("fairlag", "fairlag", summary);
  const gateway = map.section(form.NamedSection, "gateway", "gateway");
  const names = interfaces.map((it) => it.name).filter((it) => it !== "lo");
  addGeneral(form, gateway, names);
  addLinkLayer(form, gateway);
  addAdvanced(form, gateway);

  const equal = _("Devices share the link equally, unless they are given terms here.");
  addTerms(form, grid(form, map, "device", _("Devices"), equal), devices);
  const together = _("The devices of a group share its terms.");
  addTerms(form, grid(form, map, "group", _("Groups"), together), devices);
  const first = _("The first rule whose conditions all hold gives a flow its class.");
  addConditions(form, grid(form, map, "rule", _("Rules"), first), devices);
  return map.render();
}
