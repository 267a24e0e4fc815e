// The parts that the page is built of. Whatever the daemon says becomes text, never markup.

/**
 * A heading, the class of its cells, and what a row shows there: text, and a further class.
 *
 * @template Row
 * @typedef {[string, string, (row: Row) => string | [string, string]]} Column
 */

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {...(Node | string)} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/**
 * @template Row
 * @param {Column<Row>[]} columns
 * @param {Row[]} rows
 * @param {string} ifEmpty
 * @returns {HTMLElement}
 */
export function table(columns, rows, ifEmpty) {
  if (rows.length === 0) return element("p", "faint", ifEmpty);
  const head = columns.map(([label, className]) => element("th", className.includes("number") ? "number" : "", label));
  const body = rows.map((row) => {
    const cells = columns.map(([label, className, show]) => {
      const shown = show(row);
      const [text, further] = typeof shown === "string" ? [shown, ""] : shown;
      const cell = element("td", `${className} ${further}`.trim());
      cell.textContent = text;
      cell.dataset.label = label.toLowerCase();
      return cell;
    });
    return element("tr", "", ...cells);
  });
  return element("table", "", element("thead", "", element("tr", "", ...head)), element("tbody", "", ...body));
}

/**
 * @param {string} title
 * @param {(Node | string)[]} beside
 * @param {...Node} content
 * @returns {HTMLElement}
 */
export function section(title, beside, ...content) {
  return element("section", "", element("div", "heading", element("h2", "", title), ...beside), ...content);
}

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
export function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/**
 * Replacing the text would take a selection away from somebody who is copying it.
 *
 * @returns {boolean}
 */
export function isTextSelected() {
  const selection = document.getSelection();
  return selection !== null && !selection.isCollapsed && byId("status").contains(selection.anchorNode);
}
