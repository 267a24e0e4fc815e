// Grafana's dashboard schema leaves a panel's options open. This ties each kind of panel to its own schema.

import type { Dashboard, FieldConfig, FieldConfigSource, Panel, RowPanel } from "@grafana/schema";
import type * as Stat from "@grafana/schema/dist/esm/raw/composable/stat/panelcfg/x/StatPanelCfg_types.gen";
import type * as Timeline from "@grafana/schema/dist/esm/raw/composable/statetimeline/panelcfg/x/StateTimelinePanelCfg_types.gen";
import type * as Table from "@grafana/schema/dist/esm/raw/composable/table/panelcfg/x/TablePanelCfg_types.gen";
import type * as Graph from "@grafana/schema/dist/esm/raw/composable/timeseries/panelcfg/x/TimeSeriesPanelCfg_types.gen";

/** As JSON spells it: a member of an enum is its string. */
type Json<T> = T extends string ? `${T}` : T extends object ? { [Key in keyof T]: Json<T[Key]> } : T;

/** Grafana fills in the options that a panel leaves out. */
type Sparse<T> = T extends object ? { [Key in keyof T]?: Sparse<T[Key]> } : T;

type PanelOf<Kind, Options, Custom> = Omit<Panel, "type" | "options" | "fieldConfig"> & {
  type: Kind;
  options: Sparse<Options>;
  fieldConfig: Omit<FieldConfigSource, "defaults"> & {
    defaults: Omit<FieldConfig, "custom"> & { custom?: Sparse<Custom> };
  };
};

type KnownPanel =
  | PanelOf<"stat", Stat.Options, never>
  | PanelOf<"state-timeline", Timeline.Options, Timeline.FieldConfig>
  | PanelOf<"table", Table.Options, Table.FieldConfig>
  | PanelOf<"timeseries", Graph.Options, Graph.FieldConfig>;

/** A folded row holds its panels. */
type KnownRow = Omit<RowPanel, "panels"> & { panels: KnownPanel[] };

export type CheckedDashboard = Json<Omit<Dashboard, "panels"> & { panels: (KnownPanel | KnownRow)[] }>;
