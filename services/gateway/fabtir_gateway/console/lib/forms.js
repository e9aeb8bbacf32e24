// Fields, buttons that do something, and dialogs.
import { h, show, toast } from "./dom.js";
import { sentence } from "./format.js";
import { failure } from "./parts.js";
import { wall } from "./time.js";

export const field = (label, control, hint) => h("label.field", h("span", label), control, hint && h("small", hint));
export const input = (name, attributes) => h("input", { name, autocomplete: "off", ...attributes });
export const checkbox = (label, attributes) => h("label.check", h("input", { type: "checkbox", ...attributes }), label);
export const reasonField = () =>
  field("Reason", input("reason", { required: true, maxlength: 1000 }), "It goes in the audit log.");

/** It shows the site's time; read it with `fromWall`. */
export const timeInput = (name, time, attributes) =>
  input(name, {
    type: "datetime-local",
    step: 1,
    max: "2999-12-31T23:59",
    value: time && wall(time).slice(0, 19),
    ...attributes,
  });

/** Choices are [value, text]. */
export function select(name, choices, value, onchange) {
  const options = choices.map(([id, text]) => h("option", { value: id, selected: id === value }, text));
  return h("select", { name, onchange: (event) => onchange?.(event.target.value) }, options);
}

/** Busy while `action` runs. Its error is shown, and so is any text that it returns. */
export function button(text, action, { style = "", ...attributes } = {}) {
  async function onclick({ currentTarget: element }) {
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    try {
      const outcome = await action();
      if (typeof outcome === "string") toast(outcome);
    } catch (error) {
      toast(sentence(error.message), "bad");
    }
    element.ariaBusy = null;
  }
  return h(`button${style}`, { type: "button", onclick, ...attributes }, text);
}

/** A form over the page. It stays open while `submit(values)` fails. Gives what that returns, or null if cancelled. */
export function dialog(title, content, action, submit) {
  return new Promise((resolve) => {
    const problem = h("div");
    const confirm = h("button.primary", action);
    async function onsubmit(event) {
      event.preventDefault();
      if (confirm.ariaBusy) return;
      confirm.ariaBusy = "true";
      try {
        resolve(await submit(Object.fromEntries(new FormData(event.target))));
        element.close();
      } catch (error) {
        show(problem, failure(error));
      }
      confirm.ariaBusy = null;
    }
    const cancel = h("button", { type: "button", onclick: () => element.close() }, "Cancel");
    const form = h("form", { onsubmit }, h("h2", title), content, problem, h("footer.tools", cancel, confirm));
    function onclose() {
      element.remove();
      resolve(null);
    }
    const element = h("dialog", { "aria-label": title, onclose }, form);
    document.body.append(element);
    element.showModal();
  });
}

/** Calls `take(files)` for files that are chosen, or dropped anywhere on the page. */
export function filePicker(page, text, take) {
  const chosen = h("input", { type: "file", multiple: true, hidden: true });
  const receive = (files) => files.length && take([...files]).catch((error) => toast(sentence(error.message), "bad"));
  chosen.onchange = () => {
    receive(chosen.files);
    chosen.value = ""; // so that the same file can be chosen again
  };
  for (const type of ["dragover", "dragleave", "drop"]) {
    const listener = (event) => {
      event.preventDefault();
      document.body.classList.toggle("dropping", type === "dragover");
      if (type === "drop") receive(event.dataTransfer.files);
    };
    addEventListener(type, listener, { signal: page.signal });
  }
  return [
    h("button", { type: "button", title: "Or drop it anywhere on this page", onclick: () => chosen.click() }, text),
    chosen,
  ];
}
