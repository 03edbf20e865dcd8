// Works the dialog of controls. It follows live.js in one script, and uses its helpers.

// The cache that the dialog is open for, as its button describes it.
let managed;
const target = () => ({ cache: managed.cache, namespace: managed.namespace });

// Keeps the digits of a number that JavaScript would round, such as a 64-bit key.
function exactly(_, value, context) {
  const isRounded = typeof value === "number" && context && String(value) !== context.source;
  return isRounded ? JSON.rawJSON(context.source) : value;
}

async function ask(route, request = {}) {
  const token = $("#token").value.trim();
  const headers = { ...request.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  const response = await fetch(`${here.replace(/\/$/, "")}/${route}`, { ...request, headers });
  const isJson = response.headers.get("Content-Type")?.startsWith("application/json");
  const answer = isJson ? JSON.parse(await response.text(), exactly) : undefined;
  if (response.ok && answer) return answer;
  throw new Error(answer?.error ?? `the server answered with status ${response.status}`);
}

const read = (route, query) => ask(`${route}?${new URLSearchParams({ ...target(), ...query })}`);

async function change(route, body) {
  const headers = { "Content-Type": "application/json" };
  await ask(route, { method: "POST", headers, body: JSON.stringify(body) });
  refresh();
}

// A number from an answer, which `exactly` may have left as text.
const numberOf = (value) => Number(JSON.stringify(value));

function hotKeysTable({ hot_keys }) {
  if (!hot_keys.length) return "No calls have been counted lately.";
  const row = ({ key, calls, overcount }) => {
    const text = JSON.stringify(key);
    const onclick = () => {
      $("#key").value = text;
      $("#look-up").click();
    };
    const count = rounded(numberOf(calls)) + (overcount ? ` (up to ${rounded(numberOf(overcount))} fewer)` : "");
    const button = element("button", { type: "button", title: "Look up", onclick }, text);
    return element("tr", {}, element("td", {}, button), element("td", { className: "count" }, count));
  };
  const head = element("tr", {}, element("th", {}, "Key"), element("th", {}, "Calls"));
  return element("table", {}, head, ...hot_keys.map(row));
}

function dependencyText({ kind, cache, digest, tag, store_key }) {
  const name = cache ?? "a cache that is gone";
  if (kind === "cache") return `all of ${name}`;
  const identity = tag ?? digest ?? store_key;
  return (kind === "tag" ? "a tag" : `a key of ${name}`) + (identity === undefined ? "" : `: ${identity}`);
}

function entryTable(entry) {
  const rows = [["Found", entry.found ? `in ${entry.tier === "store" ? "the store" : "memory"}` : "no"]];
  if (entry.found) {
    const left = entry.expires_in_seconds;
    rows.push(["Outcome", entry.outcome]);
    rows.push(["Expires", entry.stale ? "stale" : left === null ? "never" : `in ${time(numberOf(left))}`]);
    if (!entry.verified) rows.push(["Unverified", "One of its tags may have been invalidated."]);
  }
  rows.push(["Digest", entry.digest]);
  if ("value" in entry) rows.push(["Value", JSON.stringify(entry.value, null, 2)]);
  if (entry.depends_on) rows.push(["Depends on", entry.depends_on.map(dependencyText).join("\n")]);
  const row = ([name, text]) => element("tr", {}, element("th", { scope: "row" }, name), element("td", {}, text));
  return element("table", {}, ...rows.map(row));
}

const lookUp = async (value) => (await read("entry", { key: $("#key").value, value })).caches.map(entryTable);

function labelBypass() {
  $("#set-bypass").textContent = managed.bypassed ? "Stop bypassing" : "Bypass";
}

// By the id of the button. Each returns what to show beneath it.
const ACTIONS = {
  "show-hot": async () => (await read("hot-keys")).caches.map(hotKeysTable),
  "look-up": () => lookUp(false),
  "show-value": () => lookUp(true),
  async "invalidate-key"() {
    await change("invalidate", { ...target(), key_text: $("#key").value });
    return ["The key is invalidated."];
  },
  async "set-capacity"() {
    const capacity = $("#capacity").value.trim();
    await change("capacity", { ...target(), capacity });
    return [`The capacity is now ${capacity}.`];
  },
  async "set-bypass"() {
    const [cache, bypass] = [managed, !managed.bypassed];
    if (bypass && !confirm(`Send every call of ${cache.cache} to the origin?`)) return [];
    await change("bypass", { ...target(), bypass });
    cache.bypassed = bypass;
    labelBypass();
    return [bypass ? "The cache is bypassed." : "The cache is in use again."];
  },
  async "invalidate-all"() {
    if (!confirm(`Invalidate every key of ${managed.cache}?`)) return [];
    await change("invalidate", target());
    return ["Every key is invalidated."];
  },
  async "invalidate-tag"() {
    await change("invalidate", { tag: $("#tag").value });
    return ["The tag is invalidated."];
  },
};

// Gives a form a new, empty output, so that a late answer to an earlier request is not shown.
function clearOutput(form) {
  const output = element("output", {});
  form.querySelector("output").replaceWith(output);
  return output;
}

async function submit(event) {
  event.preventDefault();
  const action = ACTIONS[event.submitter?.id];
  if (!action) return;
  const output = clearOutput(event.target);
  try {
    output.append(...(await action()));
  } catch (error) {
    output.className = "bad";
    output.append(`Failed: ${error.message}`);
  }
}

function openDialog(purpose, subject) {
  $("#subject").textContent = subject;
  for (const form of document.querySelectorAll("form[data-for]")) {
    form.hidden = form.dataset.for !== purpose;
    clearOutput(form);
  }
  $("dialog").showModal();
}

function manage(button) {
  managed = JSON.parse(button.dataset.manage);
  $("#key").value = "";
  $("#capacity").value = managed.capacity;
  $("#show-hot").hidden = !managed.has_hot_keys;
  $("#hot-hint").textContent = managed.has_hot_keys
    ? "The keys that are called most. Counts halve every minute."
    : "They are counted only with the option hot_keys.";
  labelBypass();
  openDialog("cache", managed.cache + (managed.namespace && ` in ${managed.namespace}`));
}

// In a frame the page has no controls, since the page around it could trick an operator into a click.
if ($("dialog") && window.top === window) {
  document.documentElement.classList.add("has-controls");
  $("#manage-tags").hidden = false;
  $("#manage-tags").onclick = () => openDialog("tags", "Invalidate a tag");
  $("#close").onclick = () => $("dialog").close();
  $("dialog").onsubmit = submit;
  $("main").onclick = ({ target }) => target.dataset.manage && manage(target);
}
