"use strict";
"require form";
"require fs";
"require view";

// LuCI runs this file as the body of a function. The page itself is an ordinary module.
return view.extend({
  load: () => import(`${L.resource("fairlag/settings.js")}?v=${L.env.resource_version}`),
  render: (page) => page.render(form, fs),
});
