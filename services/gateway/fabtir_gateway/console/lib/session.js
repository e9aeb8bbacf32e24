// Who is signed in. The gateway checks every request itself; this only asks for a key before it would refuse.
import { get, request, storedKey, storeKey } from "./api.js";
import { h } from "./dom.js";
import { button, checkbox, dialog, field, input } from "./forms.js";

const SCOPES = ["read", "operate", "admin"];
const allows = (caller, scope) => caller?.key_id && SCOPES.indexOf(caller.scope) >= SCOPES.indexOf(scope);

/** Says "change" when `caller` does. That is null where nothing can be read without a key. */
export const session = Object.assign(new EventTarget(), { caller: null });

function become(caller) {
  session.caller = caller;
  session.dispatchEvent(new Event("change"));
}

export async function identify() {
  try {
    become(await get("whoami"));
  } catch (error) {
    if (error.status !== 401) throw error;
    if (!storedKey()) return become(null);
    storeKey(null);
    await identify();
  }
}

export function signOut() {
  storeKey(null);
  location.reload();
}

export function signIn(scope = "read") {
  const isDemo = session.caller && !session.caller.key_id;
  const content = [
    h(
      "p",
      scope === "read"
        ? "Your key's name goes in the audit log."
        : `Sign in to carry on. This needs a key with the ${scope} scope.`,
    ),
    field(
      "Key",
      input("key", { type: "password", required: true, placeholder: "fabtir_…", autofocus: true }),
      isDemo
        ? "Paste the admin key that the demo printed in its terminal. It is also in admin.key, in the demo's data folder."
        : "“fabtir up” prints the admin key, and “fabtir keys create” makes others.",
    ),
    checkbox("Stay signed in on this computer", { name: "lasting" }),
  ];
  return dialog("Sign in", content, "Sign in", async (values) => {
    const key = values.key.trim();
    const wrong = new Error("That key is wrong, or has been revoked.");
    if (!/^[!-~]+$/.test(key)) throw wrong;
    const answer = await request("GET", "whoami", { key }).catch((error) =>
      Promise.reject(error.status === 401 ? wrong : error),
    );
    const caller = await answer.json();
    if (!allows(caller, scope)) throw new Error(`That key has the ${caller.scope} scope, and this needs ${scope}.`);
    storeKey(key, Boolean(values.lasting));
    become(caller);
    return true;
  });
}

export const permitted = async (scope) => allows(session.caller, scope) || (await signIn(scope));

/** A button whose action needs a scope. */
export const guarded = (scope, text, action, attributes) =>
  button(text, async () => (await permitted(scope)) && action(), attributes);
