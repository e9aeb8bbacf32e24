// Everything is built from elements and text nodes. No string is ever parsed as HTML.

/** h("a.link", {href}, "text", child...). `onclick` and the like are listeners; false and null are left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag || "div");
  element.classList.add(...classes);
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);
const FOCUSABLE = "a[href], button, input, select, summary, [tabindex]";

/**
 * Like replaceChildren, but whatever looks the same stays, so that a refresh disturbs no click, focus or scrolling.
 * A button whose action differs must therefore differ too, if only by a `data-id`.
 */
export function show(parent, ...children) {
  const focus = [...parent.querySelectorAll(FOCUSABLE)].indexOf(document.activeElement);
  update(
    parent,
    present(children).map((child) => (child instanceof Node ? child : new Text(child))),
  );
  if (focus >= 0 && !parent.contains(document.activeElement)) {
    parent.querySelectorAll(FOCUSABLE)[focus]?.focus({ preventScroll: true });
  }
}

function update(parent, nodes) {
  const old = [...parent.childNodes];
  const wanted = nodes.map((node, index) =>
    old.includes(node) || nodes.includes(old[index]) ? node : reuse(old[index], node),
  );
  for (const node of old) if (!wanted.includes(node)) node.remove();
  wanted.forEach((node, index) => {
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index] ?? null);
  });
}

function reuse(old, node) {
  if (node.matches?.(".scroll, table, tbody, tr") && node.cloneNode().isEqualNode(old?.cloneNode())) {
    update(old, [...node.childNodes]);
    return old;
  }
  return node.isEqualNode(old) ? old : node;
}

export function toast(text, tone = "good") {
  const note = h(`.toast.${tone}`, text);
  document.getElementById("toasts").append(note);
  setTimeout(() => note.remove(), tone === "good" ? 6000 : 12000);
}
