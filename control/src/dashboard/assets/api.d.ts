// The JSON that the router serves. docs/dashboard.md says what each figure means.

export type Cause = "plan" | "site" | "line" | "internet" | "idle" | "none";

export interface Traffic {
  min_bps: number;
  max_bps: number;
  bytes: number;
  drops: number;
  bps: number;
  delay_us: number;
  drop_rate: number;
  excess_bytes: number;
  excess_bps: number;
}

export interface Side {
  rtt_us: number | null;
  loss: number | null;
}

export interface Entry {
  id: string;
  name: string;
  parent: string | null;
  down: Traffic;
  up: Traffic;
  addresses?: string[];
  vlans?: (string | null)[];
  virtual?: boolean;
  tcp?: { line: Side; internet: Side };
  limit?: { cause: Cause; text: string };
  if_shaped?: { cause: Cause; text: string };
}

export type Figure =
  | "down_bps" | "up_bps" | "delay_us" | "line_rtt_us" | "internet_rtt_us"
  | "drop_rate" | "mark_rate" | "line_loss" | "internet_loss";

export type Series = { step_s: number; age_s: number } & Record<Figure, (number | null)[]>;

export interface Port {
  name: string;
  up: boolean;
  rate_bps: number;
  discipline: string;
  rx_bps: number;
  tx_bps: number;
  delay_us: number | null;
  delay_p99_us: number | null;
  drops_per_s: number;
  marks_per_s: number;
  tcp: Side | null;
}

export interface Counts {
  circuits: number;
  nodes: number;
  skipped_rows: number;
  warnings: number;
  observing: boolean;
  source: "files" | "last_good" | "none";
}

export interface Overview {
  version: string;
  uptime_us: number;
  workers: { core: number; load: number }[];
  ports: Port[];
  histories: Series[];
  subscribers: {
    counts: Counts;
    is_refused: boolean;
    down: Traffic;
    up: Traffic;
    busiest: Entry[];
    worst_off: Entry[];
    most_excess: Entry[] | null;
  } | null;
}

export interface Row {
  id: string;
  name: string;
  depth: number;
  virtual: boolean;
  bps: [number, number];
  max_bps: [number, number];
  circuits: number;
  sites: number;
}

export interface Site {
  observing: boolean;
  site: Entry;
  path: Entry[];
  history: Series;
  tree: Row[];
  circuit_count: number;
  circuits: Entry[];
}

export interface Circuit {
  observing: boolean;
  circuit: Entry;
  path: Entry[];
  history: Series;
  flows: { direction: "down" | "up"; protocol: number; source: string; destination: string; bps: number }[];
}

export interface Found {
  circuits: Entry[];
  nodes: Entry[];
  has_more: boolean;
}

export interface Unknown {
  rule: "pass" | "drop" | "rate";
  rate_bps: number | null;
  observing: boolean;
  down: Traffic;
  up: Traffic;
  addresses: { address: string; down_bps: number; up_bps: number; bytes: number }[];
}

export interface Warnings {
  subscribers: Counts;
  refusal: string | null;
  warnings: { file: string; row: number | null; column: string | null; cause: string; cure: string }[];
}
