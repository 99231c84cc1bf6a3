// The JSON documents that fairlag prints with --json and serves under /api/, as far as they are
// drawn.

export interface Status {
  role: "gateway" | "server-proxy" | "player-proxy" | "relay";
  version: string;
  uptime_s: number;
  verdict: string;
  /** Everything that the verdict counts, the gravest first. */
  advice: string[];
  not_ready: string | null;
  interfaces?: { name: string; detail: string }[];
  down?: Link;
  up?: Link;
  shared?: Link | null;
  matches?: Match[];
  links?: RelayLink[];
}

export interface Link {
  capacity_bps: number | null;
  reason: string;
}

export interface Match {
  name: string;
  remote: string;
  players: number;
  updates: number;
  actions: number;
  rtt_ms?: number | null;
  hold_ms?: Percentiles | null;
}

export interface RelayLink {
  name: string | null;
  address: string;
  up: boolean;
  in_mesh: boolean;
  delay_ms: number | null;
  loss_pct: number;
}

export interface Device {
  name: string;
  mac: string | null;
  addresses: string[];
  group: string | null;
  weight: number | null;
  down: DeviceRates;
  up: DeviceRates;
  games: string[];
}

export interface DeviceRates {
  rate_bps: number;
  share_bps: number | null;
  cap_bps: number | null;
  guarantee_bps: number | null;
}

export interface Percentiles {
  p50: number;
  p90: number;
  p99: number;
  max: number;
}

export interface Game {
  device: string;
  server: string;
  started_s_ago: number;
  duration_s: number;
  live: boolean;
  jitter_ms: Record<"down" | "up", Percentiles | null>;
  queue_ms: Record<"down" | "up" | "lan", Percentiles | null>;
  spike_count: number;
  spikes: Spike[];
}

export interface Spike {
  s_ago: number;
  duration_ms: number;
  delay_ms: number;
  cause: "device" | "wifi" | "isp" | "beyond" | "unknown";
  device: string | null;
  evidence: string;
}

/** A proxy's player, or a relay's client. */
export interface Player {
  address: string;
  match?: string;
  state?: string;
  rtt_ms?: number | null;
  wait_ms?: number | null;
  actions?: number;
  late?: number | null;
  player?: number;
  last_hop_ms?: number;
  published?: number;
  delivered?: number;
  dropped?: number;
}

export interface History {
  step_s: number;
  trends: Trend[];
}

export interface Trend {
  title: string;
  unit: "bps" | "ms" | "count";
  /** One for each step, the last of which ends now. */
  values: (number | null)[];
}
