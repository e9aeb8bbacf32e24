// Who is signed in. The gateway checks every request itself; this only asks for a key before it would refuse.
import { get, query, request, storedKey, storeKey } from "./api.js";
import { h } from "./dom.js";
import { button, checkbox, dialog, field, input } from "./forms.js";

const SCOPES = ["read", "operate", "admin"];
const SIGNED_OUT = "fabtir.signed-out";

/** Whether it is a key's holder or a person, and not a guest. */
export const isKnown = (caller) => Boolean(caller?.key_id || caller?.session_id);
const allows = (caller, scope) => isKnown(caller) && SCOPES.indexOf(caller.scope) >= SCOPES.indexOf(scope);

/**
 * Says "change" when `caller` does. That is null where nothing can be read without a key.
 * `signInUrl` is set if people can sign in by the site's provider.
 */
export const session = Object.assign(new EventTarget(), { caller: null, signInUrl: null });

function become(caller) {
  if (caller?.session_id) localStorage.removeItem(SIGNED_OUT);
  session.caller = caller;
  session.dispatchEvent(new Event("change"));
}

export async function identify() {
  const options = await fetch("auth/options").then((answer) => answer.json()).catch(() => ({}));
  session.signInUrl = options.sign_in_url;
  try {
    become(await get("whoami"));
  } catch (error) {
    if (error.status !== 401) throw error;
    if (!storedKey()) return become(null);
    storeKey(null);
    await identify();
  }
}

/** Starts again as nobody, once the gateway has stopped taking the key or the session. */
export function forget() {
  storeKey(null);
  location.reload();
}

export async function signOut() {
  if (session.signInUrl) {
    const answer = await fetch("auth/sign-out", { method: "POST" }).catch(() => null);
    if (!answer?.ok && session.caller?.session_id) throw new Error("You are still signed in; try again.");
    // The provider would otherwise let the next person at this computer in as the last.
    localStorage.setItem(SIGNED_OUT, "yes");
  }
  forget();
}

/** Leads to the site's provider, and back to this page. Null if there is none. */
export function providerButton() {
  function leave() {
    storeKey(null);
    location.assign(session.signInUrl + query({ page: location.hash, afresh: localStorage.getItem(SIGNED_OUT) }));
  }
  return session.signInUrl && button("Sign in with your account", leave, { style: ".primary" });
}

export function signIn(scope = "read") {
  const isDemo = session.caller && !isKnown(session.caller);
  const content = [
    !session.caller?.session_id && providerButton(),
    h(
      "p",
      scope === "read"
        ? "Your key's name goes in the audit log."
        : `Sign in to carry on. This needs ${session.signInUrl ? "an account or " : ""}a key with the ${scope} scope.`,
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
