// The nodes with their components, and the webhooks.
import { byId, make, Rows, setText } from "./dom.js";
import { counted } from "./text.js";

/** @import { Site, SiteNode, Webhook } from "./server.js" */

/** @param {{node: SiteNode, site: Site}} item */
function nodeLine({ node: { kind, contact, workers }, site: { active, previous } }) {
  const lines = [...new Set(workers.map((worker) => worker.component))].map((hash) => {
    const known = [active, previous].find((component) => component?.sha256 === hash);
    const count = counted(workers.filter((worker) => worker.component === hash).length, "worker");
    const lag = hash === active.sha256 ? "" : "; follows the swap before its next event";
    return make("p.quiet", `${known ? `${known.name} ${known.version}` : "component"} (${hash.slice(0, 12)}) in ${count}${lag}`);
  });
  return make("li", make("p", make("strong", kind), ` at ${contact}`), ...lines);
}

/** @param {Webhook} webhook */
const webhookLine = ({ receiver, pending, failure }) =>
  make("li", make("p", make("strong", "Webhook"), ` ${receiver}: ${counted(pending, "event")} pending`), make("p.warning", failure));

const nodes = new Rows("nodes", (/** @type {{name: string, node: SiteNode, site: Site}} */ { name }) => name, nodeLine);
const webhooks = new Rows("webhooks", (/** @type {Webhook} */ { receiver }) => receiver, webhookLine);

/** @param {Site} site */
export function showSite(site) {
  nodes.show(Object.entries(site.nodes).map(([name, node]) => ({ name, node, site })));
  webhooks.show(site.webhooks);
  const isFailing = site.webhooks.some(({ failure }) => failure);
  setText(byId("site-tab"), `Nodes (${Object.keys(site.nodes).length})${isFailing ? ", a webhook fails" : ""}`);
  byId("site-tab").classList.toggle("warning", isFailing);
}
