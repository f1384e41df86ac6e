"use strict";

document.querySelector("form").addEventListener("submit", async (submitted) => {
  submitted.preventDefault();
  const response = await fetch("login", {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify({ token: submitted.target.token.value }),
  });
  if (response.ok) location.replace("./");
  else document.querySelector(".error").textContent = await response.text();
});
