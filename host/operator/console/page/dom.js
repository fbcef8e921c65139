// Builds and updates elements. Strings always become text nodes, so nothing that a user wrote is read as markup.

/** @typedef {Node | string | null | false | undefined} Child What is not a node or a string is left out. */

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {string} id */
export const inputById = (id) => /** @type {HTMLInputElement} */ (byId(id));

/** @param {string} name A tag, and each class after a dot. @param {Child[]} children */
export function make(name, ...children) {
  const [tag, ...classes] = name.split(".");
  const element = document.createElement(tag);
  if (classes.length > 0) element.className = classes.join(" ");
  for (const child of children) if (child) element.append(child);
  return element;
}

/** @param {HTMLElement} element @param {Record<string, string | boolean>} attributes Those that are false are left out. */
export function withAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) if (value !== false) element.setAttribute(name, String(value));
  return element;
}

/** A button of a row, for `Rows.on`. @param {string} name @param {string} command @param {string} text @param {string} subject */
export const rowButton = (name, command, text, subject) =>
  withAttributes(make(name, text), { "data-command": command, "aria-label": `${text}: ${subject}` });

/** Leaves equal text alone, so that a selection in it lasts. @param {Element} element @param {string} text */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** These record what the operator has done, or is about to do, so an update leaves them alone. */
const KEPT_ATTRIBUTES = ["open", "data-settling"];

/** Makes a node like another, child by child, so that focus and open details last. @param {ChildNode} old @param {ChildNode} wanted */
function morph(old, wanted) {
  if (old.nodeName !== wanted.nodeName) return old.replaceWith(wanted);
  if (!(old instanceof Element && wanted instanceof Element)) {
    if (old.nodeValue !== wanted.nodeValue) old.nodeValue = wanted.nodeValue;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!wanted.hasAttribute(name) && !KEPT_ATTRIBUTES.includes(name)) old.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  const [olds, wanteds] = [[...old.childNodes], [...wanted.childNodes]];
  wanteds.forEach((child, index) => (olds[index] ? morph(olds[index], child) : old.append(child)));
  for (const child of olds.slice(wanteds.length)) child.remove();
}

/**
 * A list in which each item keeps its own row, and a row is drawn again only when its item is another object.
 * @template T
 */
export class Rows {
  /** @type {Map<string, {item: T, row: HTMLElement}>} */
  #shown = new Map();

  /** @param {string} id @param {(item: T) => string} keyOf @param {(item: T) => HTMLElement} render */
  constructor(id, keyOf, render) {
    this.list = byId(id);
    this.keyOf = keyOf;
    this.render = render;
  }

  /** @param {T[]} items */
  show(items) {
    const focused = this.list.contains(document.activeElement) ? /** @type {HTMLElement} */ (document.activeElement) : null;
    const before = this.#shown;
    this.#shown = new Map();
    for (const item of items) {
      let key = this.keyOf(item);
      while (this.#shown.has(key)) key += "+";
      const old = before.get(key);
      if (old && old.item !== item) morph(old.row, this.render(item));
      this.#shown.set(key, { item, row: old?.row ?? this.render(item) });
      before.delete(key);
    }
    for (const { row } of before.values()) row.remove();
    this.#order();
    if (focused && focused !== document.activeElement) this.#refocus(focused);
  }

  #order() {
    let next = this.list.firstElementChild;
    for (const { row } of this.#shown.values()) {
      // Stepping over a row that has sunk saves moving all the others past it.
      if (next && row === next.nextElementSibling) next = row;
      if (row === next) next = row.nextElementSibling;
      else this.list.insertBefore(row, next);
    }
  }

  /** The focus of a row that has gone never passes to another row's button. @param {HTMLElement} focused */
  #refocus(focused) {
    const target = focused.isConnected ? focused : this.list.closest("section")?.querySelector("h2");
    target?.focus({ preventScroll: true });
  }

  /** For a row that shows more than its item. @param {string} key */
  redraw(key) {
    const shown = this.#shown.get(key);
    if (shown) morph(shown.row, this.render(shown.item));
  }

  redrawAll() {
    for (const key of this.#shown.keys()) this.redraw(key);
  }

  /** Scrolls to a row and gives it the focus. @param {string} key */
  visit(key) {
    const row = this.#shown.get(key)?.row;
    row?.focus({ preventScroll: true });
    row?.scrollIntoView({ block: "center" });
  }

  /**
   * Handles the events of the elements that name this command.
   * @param {"click" | "toggle"} type @param {string} command @param {(item: T, element: Element) => void} handle
   */
  on(type, command, handle) {
    /** @param {Event} event */
    const listener = ({ target }) => {
      const element = /** @type {Element} */ (target).closest(`[data-command="${command}"]`);
      if (!element || element.getAttribute("aria-disabled") === "true") return;
      const shown = [...this.#shown.values()].find(({ row }) => row.contains(element));
      if (shown) handle(shown.item, element);
    };
    this.list.addEventListener(type, listener, { capture: true });
  }
}

/** Says something to those who use a screen reader. @param {string} text */
export function announce(text) {
  for (const announcer of document.querySelectorAll(".announcer")) announcer.replaceChildren(make("p", text));
}

/** Shows a message at the foot of the page, until it is closed or replaced. @param {string} text An empty one closes it. */
export function notify(text) {
  setText(byId("notice-text"), text);
  byId("notice").hidden = !text;
  if (text) announce(text);
}

byId("notice-close").addEventListener("click", () => notify(""));
