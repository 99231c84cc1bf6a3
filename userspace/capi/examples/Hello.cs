// Players see one another, and each waves once all are there.
// Usage: Hello.exe RELAYS NAME PLAYERS, with any token in FAIRLAG_TOKEN.
using System;
using System.Collections.Generic;
using System.Text;
using Fairlag;

static class Hello
{
    const uint Lobby = 1;

    static void Main(string[] args)
    {
        var name = Encoding.UTF8.GetBytes(args[1]);
        var players = int.Parse(args[2]);
        using (var client = new Client(args[0], Environment.GetEnvironmentVariable("FAIRLAG_TOKEN")))
        {
            client.Subscribe(Lobby, withState: true);
            client.Publish(new GameEvent(EventKind.Superseding, Lobby, name));

            var seen = new HashSet<ulong>();
            for (var waves = 0; waves < players;)
            {
                Notice notice;
                if (!client.Poll(out notice, timeoutMs: 60000))
                    throw new Exception("nobody came");
                if (notice.Kind == NoticeKind.TokenRefused || notice.Kind == NoticeKind.WrongKey)
                    throw new Exception("the relay wants a good token");
                if (notice.Kind != NoticeKind.Event && notice.Kind != NoticeKind.State)
                    continue;
                var who = Encoding.UTF8.GetString(notice.Event.Payload);
                if (notice.Event.Kind == EventKind.Correlated)
                {
                    Console.WriteLine(who + " waves");
                    waves++;
                }
                else if (seen.Add(notice.Sender))
                {
                    Console.WriteLine(who + " is here");
                    if (seen.Count == players)
                        client.Publish(new GameEvent(EventKind.Correlated, Lobby, name));
                }
            }
        }
    }
}
