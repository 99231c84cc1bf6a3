// The parts of LuCI that the pages use.

declare global {
  function _(text: string): string;
  function E(tag: string, attributes?: object, children?: (Node | string)[]): HTMLElement;
  const L: { resource(path: string): string };
}

export interface Files {
  exec(path: string, words: string[]): Promise<{ code: number; stdout?: string; stderr?: string }>;
  exec_direct(path: string, words: string[], type: "text"): Promise<string>;
  list(path: string): Promise<{ name: string }[]>;
}

export interface Poll {
  add(step: () => Promise<unknown>, seconds: number): void;
}

declare class Widget {
  private brand;
}

export interface Option {
  datatype?: string;
  default?: string;
  placeholder?: string;
  rmempty?: boolean;
  modalonly?: boolean;
  editable?: boolean;
  validate?(section: string, value: string): true | string;
  value(key: string, label?: string | Node): void;
}

export interface Section {
  addremove?: boolean;
  anonymous?: boolean;
  sortable?: boolean;
  nodescriptions?: boolean;
  tab(name: string, title: string): void;
  option(widget: Widget, key: string, title: string, help?: string): Option;
  taboption(tab: string, widget: Widget, key: string, title: string, help?: string): Option;
}

export interface FormMap {
  section(widget: Widget, ...words: string[]): Section;
  render(): Promise<Node>;
}

export type Form = Record<
  "NamedSection" | "GridSection" | "Flag" | "Value" | "ListValue" | "DynamicList",
  Widget
> & { Map: new (config: string, title: string, help: string) => FormMap };
