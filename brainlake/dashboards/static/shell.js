// Shows what the server renders, and reports what the user does. It holds no state of its own.
//   data-send    a message (JSON) for a click; on a field, for a change, with its value
//   data-key     the key that clicks or focuses the element
//   data-picture the name under which hovers and clicks are reported, as fractions of its size

const POLL_MS = 2000, PATIENCE_MS = 15000, TYPING_MS = 200, RATER = "brainlake-rater";
const ALIASES = { ArrowRight: "j", ArrowLeft: "k" };
const TYPED = "input[type=text], input[type=search]";

export function render({ model, el }) {
  document.getElementById("waiting").remove();
  el.innerHTML = model.skeleton;
  const find = (selector) => el.querySelector(selector);
  const [tip, toast, offline] = [".tip", ".toast", ".offline"].map(find);
  find("[data-plot]")?.append(model.get_child("plot"));
  let askedAt = null, toastTimer, typingTimer, pointer = null, hovering = false, filling = false;

  function send(message) {
    askedAt ??= Date.now();
    model.send_msg(message);
  }

  function fill(slots) {
    const focused = el.getRootNode().activeElement;
    const lists = () => [...el.querySelectorAll("[data-keep-scroll] .scroll")];
    const scrolled = lists().map((list) => list.scrollTop);
    filling = true; // Removing a field that is being edited fires its change event.
    for (const [name, html] of Object.entries(slots)) find(`[data-slot="${name}"]`).innerHTML = html;
    lists().forEach((list, n) => (list.scrollTop = scrolled[n] ?? 0));
    const twin = focused?.name && !focused.isConnected && find(`[name="${CSS.escape(focused.name)}"]`);
    if (twin) {
      twin.focus({ preventScroll: true });
      if (focused.matches(TYPED) && (focused.type === "search" || focused.value !== focused.getAttribute("value"))) {
        twin.value = focused.value;
        twin.setSelectionRange(focused.selectionStart, focused.selectionEnd);
      } else if (focused.matches(TYPED)) twin.select();
    }
    filling = false;
  }

  model.on("msg:custom", (reply) => {
    askedAt = null;
    offline.hidden = true;
    if (reply.slots) fill(reply.slots);
    if (reply.address) history.replaceState(null, "", reply.address);
    if (reply.open) location.assign(reply.open);
    if (reply.focus) find(`[name="${reply.focus}"]`)?.focus();
    if (reply.rater) localStorage.setItem(RATER, reply.rater);
    if (reply.ready) find(".brainlake").classList.add("ready");
    if (reply.toast) {
      Object.assign(toast, { textContent: reply.toast, hidden: false });
      toast.classList.toggle("fail", Boolean(reply.failed));
      clearTimeout(toastTimer);
      toastTimer = setTimeout(() => (toast.hidden = true), 1500 + 60 * reply.toast.length);
    }
    if ("tip" in reply) {
      hovering = false;
      Object.assign(tip, { textContent: reply.tip, hidden: !reply.tip || !pointer });
      if (pointer?.moved) hover();
    }
  });

  function pointAt(event) {
    const picture = event.target.closest?.("[data-picture]");
    if (!picture) return null;
    const box = picture.getBoundingClientRect();
    const x = (event.clientX - box.left) / box.width, y = (event.clientY - box.top) / box.height;
    return { picture: picture.dataset.picture, x, y };
  }

  // One question at a time, so that hovers never queue up in front of a click.
  function hover() {
    hovering = true;
    pointer.moved = false;
    send({ action: "hover", ...pointer.at });
  }

  el.addEventListener("mousemove", (event) => {
    const at = pointAt(event);
    pointer = at && { at, moved: true };
    if (!pointer) return void (tip.hidden = true);
    tip.style.left = `${Math.min(event.clientX + 14, innerWidth - tip.offsetWidth - 8)}px`;
    tip.style.top = `${event.clientY + 16}px`;
    if (!hovering) hover();
  });

  el.addEventListener("click", (event) => {
    const at = pointAt(event), sender = event.target.closest?.("button[data-send], tr[data-send]");
    if (at) send({ action: "point", ...at });
    else if (sender && !event.target.closest("a")) send(JSON.parse(sender.dataset.send));
  });

  function commit(field) {
    if (filling || !field.dataset?.send) return;
    const message = JSON.parse(field.dataset.send);
    if (field.type === "file") {
      const [file] = field.files, reader = new FileReader();
      reader.onload = () => send({ ...message, value: reader.result.split(",")[1] ?? "" });
      // One byte past the limit is enough for the server to refuse it.
      if (file) reader.readAsDataURL(file.slice(0, message.limit + 1));
      field.value = "";
    } else if (field.type === "checkbox") {
      send({ ...message, value: field.checked ? "1" : "" });
    } else if (field.value !== field.getAttribute("value")) {
      send({ ...message, value: field.value });
      if (message.action === "find") field.value = "";
      field.setAttribute("value", field.value);
    }
  }

  el.addEventListener("change", ({ target }) => {
    commit(target);
    // Letters are the page's shortcuts again, rather than a search among the options.
    if (target.tagName === "SELECT" && find("[data-key]")) target.blur();
  });
  el.addEventListener("focusout", ({ target }) => target.type === "text" && commit(target));
  el.addEventListener("input", ({ target }) => {
    if (target.type !== "search") return;
    clearTimeout(typingTimer);
    typingTimer = setTimeout(() => commit(find(`[name="${target.name}"]`)), TYPING_MS);
  });

  window.addEventListener("keydown", (event) => {
    const [target] = event.composedPath(), { key } = event;
    if (event.ctrlKey || event.metaKey || event.altKey || event.isComposing) return;
    if (target.matches?.(`${TYPED}, select`)) {
      if (key === "Escape" && target.type === "text") target.value = target.getAttribute("value");
      if (key === "Escape" || (key === "Enter" && target.matches(TYPED))) target.blur();
      return;
    }
    // Shift, not the letter's case, tells F from f, so that Caps Lock fails no participant.
    const letter = event.shiftKey ? key.toUpperCase() : key.toLowerCase();
    const keyed = find(`[data-key="${CSS.escape(ALIASES[key] ?? letter)}"]`);
    // A held key steps no faster than scans appear, and never rates twice.
    if (!keyed || (event.repeat && (askedAt || !"jk".includes(keyed.dataset.key)))) return;
    event.preventDefault();
    if (keyed.matches(TYPED)) keyed.select(), keyed.focus();
    else keyed.click();
  });

  setInterval(() => {
    offline.hidden = askedAt === null || Date.now() - askedAt < PATIENCE_MS;
    if (askedAt === null && !document.hidden) send({ action: "poll" });
  }, POLL_MS);
  // A page restored by the Back button has lost its connection.
  window.addEventListener("pageshow", (event) => event.persisted && location.reload());

  fill(model.slots);
  history.replaceState(null, "", model.address);
  model.on("after_render", () => send({ action: "ready", rater: localStorage.getItem(RATER) ?? "" }));
}
