// The client of fairlag's relay, for Unity, Godot and other .NET games. It is a thin binding of the
// C library, whose header, fairlag.h, describes each field. It has no unsafe code and no callbacks.
using System;
using System.Runtime.InteropServices;
using System.Text;

namespace Fairlag
{
    public enum Status { Ok = 0, Nothing = 1, BadArgument = -1, System = -2, Backlog = -3, Panic = -4 }

    public enum EventKind : uint { Plain, Superseding, Correlated, Action, Takeover }

    public enum NoticeKind : uint
    {
        Connected = 1, Full, WrongKey, TokenRefused, Subscribed, Refused, Event, Gap, State, StateEnd, Slowed
    }

    [StructLayout(LayoutKind.Sequential)]
    public struct Vector3
    {
        public float X, Y, Z;
    }

    [StructLayout(LayoutKind.Sequential)]
    public struct GameEvent
    {
        public const int MaxPayload = 800;

        public EventKind Kind;
        public uint Region;
        /// <summary>When publishing, zero stands for this client.</summary>
        public ulong Owner;
        public uint Entity;
        [MarshalAs(UnmanagedType.Bool)] public bool HasVector;
        public ulong VectorTime;
        public Vector3 Position, Velocity;
        uint length;
        [MarshalAs(UnmanagedType.ByValArray, SizeConst = MaxPayload)] byte[] buffer;

        public GameEvent(EventKind kind, uint region, byte[] payload) : this()
        {
            Kind = kind;
            Region = region;
            Payload = payload;
        }

        /// <summary>A copy of the game's own bytes.</summary>
        public byte[] Payload
        {
            get
            {
                var copy = new byte[length];
                if (length > 0) Array.Copy(buffer, copy, copy.Length);
                return copy;
            }
            set
            {
                value = value ?? new byte[0];
                if (value.Length > MaxPayload)
                    throw new ArgumentException("a payload can have " + MaxPayload + " bytes at most");
                buffer = new byte[MaxPayload];
                value.CopyTo(buffer, 0);
                length = (uint)value.Length;
            }
        }
    }

    [StructLayout(LayoutKind.Sequential)]
    public struct Notice
    {
        public NoticeKind Kind;
        public uint Reason;
        public ulong Number, Time, DueIn, Sender;
        [MarshalAs(UnmanagedType.Bool)] public bool FromServer;
        [MarshalAs(UnmanagedType.Bool)] public bool Late;
        public GameEvent Event;
    }

    public sealed class FairlagException : Exception
    {
        public Status Status { get; private set; }

        internal FairlagException(Status status, string message) : base(message) { Status = status; }
    }

    /// <summary>A connection to the nearest of some relays. Any thread may use it.</summary>
    public sealed class Client : IDisposable
    {
        readonly Handle handle;

        /// <param name="relays">HOST:PORT, with commas between.</param>
        /// <param name="token">From the game's backend, or null for an open relay.</param>
        public Client(string relays, string token = null)
        {
            Check(fairlag_connect(Utf8(relays), Utf8(token), out handle));
        }

        /// <summary>The id by which other players know this client.</summary>
        public ulong Player
        {
            get { ulong id; Check(fairlag_player(handle, out id)); return id; }
        }

        /// <summary>The mesh's time in microseconds, once a relay has told it.</summary>
        public ulong? Time
        {
            get { ulong time; return Check(fairlag_time(handle, out time)) ? time : (ulong?)null; }
        }

        public void SetToken(string token) { Check(fairlag_set_token(handle, Utf8(token))); }

        public void SetPace(uint micros) { Check(fairlag_set_pace(handle, micros)); }

        /// <returns>The number by which a refusal would name the request.</returns>
        public ulong Subscribe(uint region, bool withState = false)
        {
            ulong number;
            Check(fairlag_subscribe(handle, region, withState ? 1u : 0u, out number));
            return number;
        }

        public void Unsubscribe(uint region) { Check(fairlag_unsubscribe(handle, region)); }

        /// <returns>The number by which a refusal would name the request.</returns>
        public ulong Publish(GameEvent gameEvent)
        {
            ulong number;
            Check(fairlag_publish(handle, ref gameEvent, out number));
            return number;
        }

        /// <summary>Gets the next notice. In each frame, call it until it returns false.</summary>
        public bool Poll(out Notice notice, uint timeoutMs = 0)
        {
            notice = new Notice();
            return Check(fairlag_poll(handle, timeoutMs, ref notice));
        }

        public void Dispose() { handle.Dispose(); }

        static byte[] Utf8(string text) { return text == null ? null : Encoding.UTF8.GetBytes(text + "\0"); }

        static bool Check(Status status)
        {
            if (status >= 0) return status == Status.Ok;
            var message = fairlag_last_error();
            var length = 0;
            while (Marshal.ReadByte(message, length) != 0) length++;
            var bytes = new byte[length];
            Marshal.Copy(message, bytes, 0, length);
            throw new FairlagException(status, Encoding.UTF8.GetString(bytes));
        }

        // It keeps the client open while a call uses it, and closes it once.
        sealed class Handle : SafeHandle
        {
            public Handle() : base(IntPtr.Zero, true) { }

            public override bool IsInvalid { get { return handle == IntPtr.Zero; } }

            protected override bool ReleaseHandle() { fairlag_close(handle); return true; }
        }

        const string Library = "fairlag";
        const CallingConvention C = CallingConvention.Cdecl;

        [DllImport(Library, CallingConvention = C)]
        static extern Status fairlag_connect(byte[] relays, byte[] token, out Handle client);
        [DllImport(Library, CallingConvention = C)]
        static extern void fairlag_close(IntPtr client);
        [DllImport(Library, CallingConvention = C)]
        static extern Status fairlag_set_token(Handle client, byte[] token);
        [DllImport(Library, CallingConvention = C)]
        static extern Status fairlag_set_pace(Handle client, uint micros);
        [DllImport(Library, CallingConvention = C)]
        static extern Status fairlag_subscribe(Handle client, uint region, uint withState, out ulong number);
        [DllImport(Library, CallingConvention = C)]
        static extern Status fairlag_unsubscribe(Handle client, uint region);
        [DllImport(Library, CallingConvention = C)]
        static extern Status fairlag_publish(Handle client, [In] ref GameEvent gameEvent, out ulong number);
        [DllImport(Library, CallingConvention = C)]
        static extern Status fairlag_poll(Handle client, uint timeoutMs, ref Notice notice);
        [DllImport(Library, CallingConvention = C)]
        static extern Status fairlag_player(Handle client, out ulong player);
        [DllImport(Library, CallingConvention = C)]
        static extern Status fairlag_time(Handle client, out ulong micros);
        [DllImport(Library, CallingConvention = C)]
        static extern IntPtr fairlag_last_error();
    }
}
