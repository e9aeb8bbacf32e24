// Reference spectra, method versions and reprocessing.
import { heading, tabs } from "../lib/parts.js";
import { href } from "../lib/router.js";
import { methods } from "./methods.js";
import { references } from "./references.js";
import { reprocessing } from "./reprocessing.js";

const VIEWS = new Map([
  ["references", ["References", references]],
  ["methods", ["Methods", methods]],
  ["reprocessing", ["Reprocessing", reprocessing]],
]);

export default async function library(page) {
  const view = VIEWS.has(page.id) ? page.id : "references";
  return [
    heading(
      "Library",
      "Import a reference, draft a method version that uses it, activate that, and reprocess what came before.",
    ),
    tabs(
      "Library",
      [...VIEWS].map(([id, [title]]) => [href("library", id), title, id === view]),
    ),
    await VIEWS.get(view)[1](page),
  ];
}
