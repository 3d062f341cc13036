// Express with its default routing. Usage: node express.js PORT
const cookie = require("cookie"); // What cookie-parser calls.
const express = require("express");

const named = (name) => (_, response) => response.set("X-Handler", name).end();
const app = express();

app.post("/login", named("login"));
app.get("/report", named("report"));
app.put("/items/:id", named("item"));
app.use("/admin", express.Router().get("/users", named("admin")).get(/.*/, named("admin")));
app.all(["/logins", "/login/help"], named("neighbour"));
app.get("/login.css", named("neighbour"));
app.get("/echo", (request, response) =>
  response.set("X-Handler", "echo").json({
    query: request.query.api_key,
    header: request.get("X-Api-Key"),
    cookie: cookie.parse(request.get("Cookie") ?? "").session_id,
  }),
);
app.post("/user", express.urlencoded({ extended: true }), express.json(), (request, response) =>
  response.set("X-Handler", "echo").json({ user: request.body.user }),
);

app.listen(Number(process.argv[2]), "127.0.0.1");
