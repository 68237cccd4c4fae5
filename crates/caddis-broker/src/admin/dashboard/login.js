// Asks for the token, and keeps it only once the broker has accepted it.

import { ApiError, request, setToken } from "./api.js";
import { h } from "./dom.js";
import { field, form, input, submitButton } from "./forms.js";

export function loginView(warning, done) {
  const attributes = { type: "password", autocomplete: "current-password" };
  const control = input("token", { ...attributes, required: true, autofocus: true });
  const hint = ["It is in the file that ", h("code", "admin.token_file"), " names."];

  async function submit({ token }) {
    const bearer = token.trim();
    await request("GET", "overview", { bearer }).catch((error) => {
      // A cluster with no owner says so only to a good token.
      if (error.status === 503) return;
      throw error.status === 401 ? new ApiError(401, "not accepted by the broker", "token") : error;
    });
    setToken(bearer);
    done();
  }

  return h(
    "section.card.login",
    h("h1", "Log in"),
    h("p.muted", "This broker asks for a token. Only this tab keeps it."),
    warning && h("p.notice.warn", warning),
    form(field("Token", control, hint), submitButton("Log in"), submit),
  );
}
