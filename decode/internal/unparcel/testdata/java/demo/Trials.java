package demo;

import android.os.*;
import android.os.Parcelable.Creator;
import java.util.*;

/** One class for each way in which what a value holds can change how an object is read. The JVM never runs them. */
public class Trials implements Parcelable {
    int a, b;
    String s, t;
    Bundle extras;
    boolean on;
    Object[] all;
    static int last;

    void setB(int b) { if (b < 1) throw new IllegalArgumentException(); this.b = b; }
    static String nothing(String s) { return null; }
    public void writeToParcel(Parcel out, int flags) {}

    /** This one only copies and checks its values. */
    public static class Plain extends Trials {
        Plain(int a, Parcel in) { this.a = a; setB(in.readInt()); s = Objects.requireNonNull(in.readString()); extras = in.readBundle(); on = in.readBoolean(); }
        public static final Creator<Object> CREATOR = in -> new Plain(in.readInt(), in);
    }

    public static class Branches extends Trials {
        Branches(Parcel in) { if ((a = in.readInt()) != 0) b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Branches(in);
    }

    public static class Compares extends Trials {
        Compares(Parcel in) { if (!Objects.equals(s = in.readString(), t = in.readString())) b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Compares(in);
    }

    public static class Chooses extends Trials {
        Chooses(Parcel in) { Trials[] both = {this, new Trials()}; both[a = in.readInt()].b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Chooses(in);
    }

    public static class Measures extends Trials {
        Measures(Parcel in) { a = in.readInt(); if (in.dataAvail() > 0) b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Measures(in);
    }

    public static class Guesses extends Trials {
        Guesses(Parcel in) { a = in.readInt(); if (System.getProperty("flag") != null) b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Guesses(in);
    }

    public static class Stores extends Trials {
        Stores(Parcel in) { a = in.readInt(); last = 1; }
        public static final Creator<Object> CREATOR = in -> new Stores(in);
    }

    /** The length is not what the field holds. */
    public static class Streams extends Trials {
        java.io.StringWriter text = new java.io.StringWriter();
        Streams(Parcel in) { int n = in.readInt(); text.write(new String(in.createByteArray()), 0, n); }
        public static final Creator<Object> CREATOR = in -> new Streams(in);
    }

    /** Nor is it here. */
    public static class Reserves extends Trials {
        Object[] room;
        Reserves(Parcel in) { room = (Object[]) java.lang.reflect.Array.newInstance(Object.class, in.readInt()); }
        public static final Creator<Object> CREATOR = in -> new Reserves(in);
    }

    public static class Switches extends Trials {
        Switches(Parcel in) { switch (a = in.readInt()) { case 1: b = in.readInt(); break; case 2: s = in.readString(); } }
        public static final Creator<Object> CREATOR = in -> new Switches(in);
    }

    public static class Places extends Trials {
        Places(Parcel in) { all = new Object[2]; all[a = in.readInt()] = in.readString(); }
        public static final Creator<Object> CREATOR = in -> new Places(in);
    }

    public static class Limits extends Trials {
        Limits(Parcel in) { a = Math.min(in.readInt(), 5); b = 100 / in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Limits(in);
    }

    public static class Boxes extends Trials {
        Boxes(Parcel in) { if (Integer.valueOf(a = in.readInt()).equals(1)) b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Boxes(in);
    }

    public static class Empties extends Trials {
        Empties(Parcel in) { if (!(s = in.readString()).isEmpty()) b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Empties(in);
    }

    public static class Begins extends Trials {
        Begins(Parcel in) { if ("ab".startsWith(s = in.readString())) b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Begins(in);
    }

    public static class Joins extends Trials {
        Joins(Parcel in) { if (("a" + (s = in.readString())).equals("ab")) b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Joins(in);
    }

    public static class Items extends Trials {
        Items(Parcel in) { String[] read = in.createStringArray(); all = read; if (read[0].equals("a")) b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Items(in);
    }

    public static class Bytes extends Trials {
        Bytes(Parcel in) { if (in.createByteArray()[0] == 1) b = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Bytes(in);
    }

    public static class Copies extends Trials {
        Copies(Parcel in) { all = new Object[2]; System.arraycopy(new Object[] {in.readString()}, 0, all, a = in.readInt(), 1); }
        public static final Creator<Object> CREATOR = in -> new Copies(in);
    }

    public static class Drops extends Trials {
        Drops(Parcel in) { Trials inner = new Trials(); inner.s = nothing(in.readString()); all = new Object[] {inner}; a = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Drops(in);
    }

    public static class Discards extends Trials {
        Discards(Parcel in) { in.readInt(); a = in.readInt(); }
        public static final Creator<Object> CREATOR = in -> new Discards(in);
    }
}
