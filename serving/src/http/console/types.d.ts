// What the console sends to the server, and what it reads of the answers. Only the type checker uses this file.

export interface Status {
  app?: string;
  algorithm?: string;
  backEnd?: string;
  model?: string | null;
  modelProblem?: string | null;
  fillsWithBestsellers?: boolean;
  needsKey?: boolean;
  needsQueryKey?: boolean;
}

export interface Card {
  id: string;
  title?: string | null;
  price?: unknown;
  category?: unknown;
}

/** Gives an id's title, price and category, as far as they are known. */
export type CardOf = (id: string) => Card;

export interface Item extends Card {
  properties: Record<string, unknown>;
  neighbours: Record<string, Neighbour[]>;
}

export interface Neighbour extends Card {
  weight: number;
}

export interface HistoryEvent extends Card {
  event: string;
  time: string | null;
}

export interface History {
  total: number;
  history: HistoryEvent[];
}

export interface Model {
  trainedAt: string;
  scoring: string;
  users: number;
  items: number;
  blend: object | null;
  verdict: [isBetter: boolean, text: string] | null;
  warnings: string[];
}

export interface ModelReport {
  now: string;
  model: Model | null;
  events: { accepted: number; latest: string | null; reachTheStore: boolean };
  placements: string[];
}

export interface FieldRule {
  name: string;
  values?: string[];
  sameAsItem?: boolean;
  bias: number;
}

/** A property's name, and a limit under the name of its bound. */
export type Range = Record<string, string | number>;

export interface Promotion {
  share: number;
  fields?: FieldRule[];
  ranges?: Range[];
  new?: boolean;
}

export interface Query {
  placement?: string;
  user?: string;
  item?: string;
  itemSet?: string[];
  relation?: string;
  repeats?: string | number;
  text?: string;
  userBias?: number;
  weightBy?: { name: string; power: number }[];
  rerank?: boolean;
  fields?: FieldRule[];
  ranges?: Range[];
  diversity?: { name: string; max: number }[];
  pins?: { item: string; position: number }[];
  promote?: Promotion[];
  dither?: { epsilon: number; seed: number };
  num?: number;
  explain?: boolean;
  uid?: string;
  iids?: string[];
}

export interface Reason {
  event: string;
  field?: string;
  target: string;
  weight: number;
  signals?: Record<string, number>;
}

export interface Factor {
  name: string;
  multiplier: number;
}

export interface Result {
  item: string;
  score: number;
  placed?: "pin" | "promote";
  because?: Reason[];
  factors?: Factor[];
}

/** A query with `iids` gets `items`, and any other gets `itemScores`. */
export type Answer = { warnings?: string[] } & ({ itemScores: Result[] } | { items: Record<string, number>[] });

/** Only the answers to a placement have a variant. */
export interface VariantAnswer {
  answer: Answer;
  variant?: string;
  share?: number;
  isOwn?: boolean;
}
